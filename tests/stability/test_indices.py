import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.stability.indices import true_index
from jaxdrsc.surrogate.training import all_commitments
from tests.support import oracles
from tests.support.oracles import assert_near, differences
from tests.support.systems import LAYOUTS, LOADS, changed, matpower

LINES = {"uncertainty.lines": [{"from_bus": 2, "to_bus": 5}, {"from_bus": 3, "to_bus": 4}]}


@pytest.mark.parametrize("name", ["ieee39", "ieee39-steep", "ieee118"])
def test_reference_values(bundled, reference, name):
    study = bundled(name)
    index = jaxdrsc.stability_index(study)
    for point in reference(name)["index"]:
        found = index(point["online"], point["power_mw"], study.uncertainty.mean)
        assert float(found) == pytest.approx(point["gscr"], rel=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_plain_and_fast_paths_equal_the_definition(make, layout):
    study = make(LINES, units=LAYOUTS[layout])
    rng, index, online = np.random.default_rng(0), true_index(study), all_commitments(study)
    p = study.uncertainty.mean * rng.uniform(0.7, 1.3, 5)
    power = (
        rng.uniform(0, 150, (4, len(online), 2))
        * np.array([[1, 1], [0, 1], [1, 0], [0, 0]])[:, None]
    )
    expected = [
        [oracles.gscr(study, u, mw, p) for u, mw in zip(online, level, strict=True)]
        for level in power
    ]

    @jax.jit
    def paths(p):
        return (
            index.table(online, power, p),
            index.values(online, power, p),
            index.values(online, power, p, study.switchable),
        )

    for found in paths(p):
        np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("name", ["gscr", "scr"])
def test_derivatives_equal_differences(make, name):
    study = make(LINES | {"stability.index": name})
    index = jaxdrsc.stability_index(study)

    def value(z):
        return index(z[:3], z[3:5], z[5:])

    z = np.concatenate([[1, 0.5, 1], [120, 70], study.uncertainty.mean])
    gradient = jax.jit(jax.grad(value))
    assert_near(gradient(z), differences(value, z), 1e-8)
    assert_near(jax.jit(jax.hessian(value))(z), differences(gradient, z), 1e-8)


@pytest.mark.parametrize("name", ["gscr", "scr"])
def test_edge_cases_have_finite_derivatives(small, name):
    index = jaxdrsc.stability_index(small.with_settings({"stability.index": name}))
    everything = jax.jit(
        lambda *x: (index(*x), jax.grad(index, (0, 1, 2))(*x), jax.hessian(index, 2)(*x))
    )
    on, off, p = np.ones(3), np.zeros(3), small.uncertainty.mean
    for online, power, expected in [(on, [0, 0], np.inf), (off, [0, 0], np.inf), (off, [50, 0], 0)]:
        value, *derivatives = everything(online, np.array(power, dtype=float), p)
        assert value == expected
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives))


def test_a_repeated_eigenvalue_has_finite_derivatives(make):
    """Two identical farms behind identical lines from a very stiff bus."""
    star = matpower(LOADS, [(1, bus, 0.1, 0, 0, 0, 1) for bus in (2, 3, 4, 5)])
    study = make(network=star, units=changed(A={"x_pu": 1e-13}))
    index = jaxdrsc.stability_index(study)
    point = (np.ones(3), np.full(2, 100.0), study.uncertainty.mean)
    assert float(index(*point)) == pytest.approx(10)
    assert np.isfinite(jax.jit(jax.hessian(index, 1))(*point)).all()


def test_scr_and_the_reduced_admittance(small):
    online, power, p = [1, 0, 1], np.array([120.0, 70.0]), small.uncertainty.mean
    impedance = oracles.farm_impedance(small, online, p)
    scr = jaxdrsc.stability_index(small.with_settings({"stability.index": "scr"}))
    assert float(scr(online, power, p)) == pytest.approx(min(100 / (power * np.diag(impedance))))
    admittance = jax.jit(lambda p: jaxdrsc.farm_admittance(small)(online, p))
    assert_near(admittance(p), np.linalg.inv(impedance), 1e-12)
    assert_near(jax.jacfwd(admittance)(p), differences(admittance, p), 1e-8)


@pytest.mark.slow
def test_the_spectral_abscissa_of_an_oscillator():
    """s² + c·s + k has the abscissa −c/2 if it rings, and (−c + √(c² − 4k))/2 if not."""

    def abscissa(z):
        return jaxdrsc.spectral_abscissa(jnp.array([[0, 1], [-z[0], -(z[1] ** 2)]]))

    closed = {
        (4.0, 1.1): lambda z: -(z[1] ** 2) / 2,
        (1.0, 2.0): lambda z: (jnp.sqrt(z[1] ** 4 - 4 * z[0]) - z[1] ** 2) / 2,
    }
    for transform in (lambda f: f, jax.grad, jax.hessian):
        found = jax.jit(transform(abscissa))
        for z, form in closed.items():
            assert_near(found(jnp.array(z)), transform(form)(jnp.array(z)), 1e-10)


def test_wrong_shapes_are_named(small):
    with pytest.raises(jaxdrsc.StudyError, match=r"power_mw has shape \(3,\)"):
        jaxdrsc.stability_index(small)([1, 1, 1], [1, 2, 3], small.uncertainty.mean)
    with pytest.raises(jaxdrsc.StudyError, match="must return one number"):
        jaxdrsc.stability_index(small.with_index(lambda online, power_mw, p: p))
