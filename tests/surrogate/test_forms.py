import jax
import numpy as np

from jaxdrsc.surrogate.forms import halved


def test_halving_equals_numpy_and_so_do_two_derivatives():
    rng = np.random.default_rng(0)
    times = np.concatenate(
        [rng.uniform(0, 3, 500), rng.uniform(0, 1000, 500), np.arange(0, 9, 0.5)]
    )
    function = halved
    for order in range(3):
        expected = (-np.log(2)) ** order * np.exp2(-times)
        np.testing.assert_allclose(jax.jit(jax.vmap(function))(times), expected, rtol=2e-15)
        function = jax.grad(function)


def test_a_far_label_has_no_weight_and_a_bad_one_stays_bad():
    found = jax.jit(halved)(np.array([1100.0, 1e300, np.inf, np.nan]))
    np.testing.assert_array_equal(found, [0, 0, 0, np.nan])
