import jax
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.stability.low_rank import invert_passive
from jaxdrsc.stability.reduction import reduce_grid
from jaxdrsc.surrogate.fitting import fit_surrogate
from tests.support import oracles
from tests.support.oracles import assert_near, differences
from tests.support.systems import TWO_GROUPS

BINDING = {"surrogate.nu": 0.6, "surrogate.steepness": 8, "surrogate.big_m": 3}
FACTOR = {
    "stability.index": "withstand",
    "stability.converter": "v",
    "stability.limit": 1.0,
    "converters.v.withstand_scr": 2.5,
    "converters.v.cv": 0.04,
    "surrogate.nu": 1.0,
}


def drawn(study, count):
    scores = np.random.default_rng(0).normal(size=(count, len(study.uncertainty.mean)))
    return study.uncertainty.from_standard(scores)


def assert_equals_the_loop(study, points, terms, tolerance=1e-9):
    for p, *own in zip(points, *jax.device_get(terms), strict=True):
        one = jaxdrsc.sensitivities(study, p)
        for term, expected in zip(own, (one.coefficients, one.jacobian, one.hessian), strict=True):
            assert_near(term, expected, tolerance)


@pytest.mark.slow
def test_128_points_on_ieee39_equal_the_loop_and_the_kkt_route(bundled):
    study = bundled("ieee39")
    points = drawn(study, 128)
    terms = jax.jit(jax.vmap(jaxdrsc.sensitivity_map(study)))(points)
    assert_equals_the_loop(study, points, terms)
    assert_near(terms[1][-1], jaxdrsc.kkt_jacobian(study, points[-1]), 1e-8)


def test_each_point_of_a_batch_takes_its_own_route_or_fails_alone(small):
    """Point 1 has a line too short for the closed form. At 2 and 3 the regression fails."""
    study = small.with_settings(BINDING | {"uncertainty.lines": [{"from_bus": 2, "to_bus": 5}]})
    assert fit_surrogate(study).active_constraints > 0
    points = drawn(study, 4)
    points[1, -1], points[2], points[3, 0] = 1e-7, 1e-4, np.nan
    assert not invert_passive(reduce_grid(study)).suits(1 / points[1])
    with pytest.raises(jaxdrsc.StudyError, match="rank-deficient"):
        jaxdrsc.sensitivities(study, points[2])
    nested = jax.vmap(jax.vmap(jaxdrsc.sensitivity_map(study)))(points.reshape(2, 2, -1))
    terms = [np.concatenate(term) for term in nested]
    assert all(np.isnan(term[2:]).all() for term in terms)
    assert_equals_the_loop(study, points[:2], [term[:2] for term in terms], 1e-6)
    assert_near(terms[0][0], oracles.regression(study, points[0]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["two groups", "sampled", "scr", "factor", "own"])
def test_other_fits_equal_differences_of_their_coefficients(make, small, kind):
    study = {
        "two groups": lambda: make(
            {"uncertainty.lines": [{"from_bus": 2, "to_bus": 5}]}, units=TWO_GROUPS
        ),
        "sampled": lambda: small.with_settings({"surrogate.samples": 500}),
        "scr": lambda: small.with_settings({"stability.index": "scr"}),
        "factor": lambda: small.with_settings(FACTOR),
        "own": lambda: small.with_index(
            lambda u, mw, p: u @ (1 / p[:3]) / (1 + p[3] * mw.sum()), 3.0, {"gain": (0.02, 0.001)}
        ),
    }[kind]()
    terms, p = jaxdrsc.sensitivity_map(study), drawn(study, 1)[0]
    k, (value, jacobian, hessian) = jaxdrsc.coefficient_map(study), terms(p)
    assert_near(value, k(p), 1e-9)
    assert_near(jacobian, differences(k, p), 1e-6)
    assert_near(hessian, differences(lambda q: terms(q)[1], p), 1e-5)


@pytest.mark.slow
def test_all_three_can_be_differentiated_in_both_modes(small):
    terms, p = jaxdrsc.sensitivity_map(small), drawn(small, 1)[0]
    slopes = [differences(lambda q, i=i: terms(q)[i], p) for i in range(3)]
    for found, expected in zip(jax.jit(jax.jacfwd(terms))(p), slopes, strict=True):
        assert_near(found, expected, 1e-5)
    gradient = jax.jit(jax.grad(lambda q: sum(term.sum() for term in terms(q))))(p)
    assert_near(gradient, sum(slope.reshape(-1, len(p)).sum(axis=0) for slope in slopes), 1e-5)


def test_a_p_of_the_wrong_length_is_named(small):
    with pytest.raises(jaxdrsc.StudyError, match=r"p has shape \(2,\)"):
        jaxdrsc.sensitivity_map(small)([0.1, 0.2])
