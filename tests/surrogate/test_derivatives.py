import jax
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.surrogate.derivatives import with_hessian
from jaxdrsc.surrogate.fitting import fit_points, fit_surrogate, refit
from tests.support import oracles
from tests.support.oracles import assert_near, differences
from tests.support.systems import TWO_GROUPS, changed

BINDING = {"surrogate.nu": 0.6, "surrogate.steepness": 8, "surrogate.big_m": 3}


@pytest.mark.parametrize(("name", "tolerance"), [("ieee39", 1e-4), ("ieee39-steep", 1e-2)])
def test_reference_values_and_the_kkt_route(bundled, reference, name, tolerance):
    found, expected = jaxdrsc.sensitivities(bundled(name)), reference(name)
    assert_near(found.jacobian, expected["jacobian"], 1e-5)
    assert_near(np.einsum("kpp->kp", found.hessian), expected["hessian_diagonal"], tolerance)
    assert_near(jaxdrsc.kkt_jacobian(bundled(name)), found.jacobian, 1e-8)


@pytest.mark.slow
def test_every_transformation_agrees_where_constraints_bind(small):
    study = small.with_settings(BINDING)
    assert fit_surrogate(study).active_constraints > 0
    k, p, found = (
        jaxdrsc.coefficient_map(study),
        study.uncertainty.mean,
        jaxdrsc.sensitivities(study),
    )
    jacobian = jax.jit(jax.jacfwd(k))
    assert_near(jacobian(p), differences(k, p), 1e-7)
    assert_near(found.jacobian, jacobian(p), 1e-10)
    assert_near(jax.jacrev(k)(p), found.jacobian, 1e-10)
    assert_near(jax.hessian(k)(p), found.hessian, 1e-9)
    assert_near(found.hessian, differences(jacobian, p), 1e-6)
    assert_near(
        jax.jit(jax.vmap(k))(np.array([p, 1.1 * p]))[1], oracles.regression(study, 1.1 * p), 1e-6
    )


def test_two_groups_shared_buses_and_uncertain_lines(make):
    lines = {"uncertainty.lines": [{"from_bus": 2, "to_bus": 5}]}
    study = make(lines, units=changed(TWO_GROUPS, W4={"bus": 3}))
    p = study.uncertainty.mean * np.array([1.1, 0.9, 1.0, 1.2])
    found = jaxdrsc.sensitivities(study, p)
    assert_near(found.coefficients, oracles.regression(study, p), 1e-6)
    assert_near(found.jacobian, jaxdrsc.kkt_jacobian(study, p), 1e-8)
    assert_near(found.hessian, differences(lambda q: jaxdrsc.kkt_jacobian(study, q), p), 1e-6)


def test_another_point_compiles_nothing(small, caplog):
    jaxdrsc.sensitivities(small)
    with jax.log_compiles():
        jaxdrsc.sensitivities(small, 1.05 * small.uncertainty.mean)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_a_negative_reactance_is_refused(small):
    with pytest.raises(jaxdrsc.StudyError, match="B is not"):
        jaxdrsc.sensitivities(small, [0.1, -0.2, 0.3])


@pytest.mark.parametrize("hard", [False, True])
def test_the_hessian_without_products_of_features(small, hard):
    """A piece's design is a plain matrix, and the hard form's weights have no slope."""
    study = small.with_settings({"surrogate.form": "hard", "surrogate.nu": 3} if hard else BINDING)
    whole, p = fit_surrogate(study), study.uncertainty.mean
    problem = fit_points(study, whole.features[:4], whole.training, {}).problem
    k = jax.jit(lambda q: refit(problem, q).coefficients)
    _, jacobian, hessian = with_hessian(problem, p)
    assert_near(jacobian, differences(k, p), 1e-7)
    assert_near(hessian, differences(lambda q: differences(k, q), p), 1e-5)
