"""The coefficients and their moments as JAX functions of the settings and of p's moments."""

import jax
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.uncertainty.taylor import moment_map, taylor_moments
from tests.support import oracles
from tests.support.oracles import assert_near, differences

NAMES = ("limit", "nu", "big_m", "steepness")
FREE, BINDING = np.array([2.0, 1.0, 1000, 0.5]), np.array([2.0, 0.6, 1, 0.3])


def keywords(values):
    return dict(zip(NAMES, values, strict=True))


def with_form(study, values):
    keys = ("stability.limit", *(f"surrogate.{name}" for name in NAMES[1:]))
    return study.with_settings(dict(zip(keys, map(float, values), strict=True)))


def test_derivatives_of_the_coefficients_in_the_settings(small):
    k, p = jaxdrsc.coefficient_map(small), small.uncertainty.mean

    def varied(values):
        return k(p, **keywords(values))

    forward, backward = jax.jit(jax.jacfwd(varied)), jax.jit(jax.jacrev(varied))
    for values, binds in ((FREE, False), (BINDING * [1.02, 1, 1, 1], True)):
        study = with_form(small, values)
        assert (fit_surrogate(study).active_constraints > 0) == binds
        assert_near(varied(values), oracles.regression(study, p), 1e-6)
        assert_near(forward(values), differences(varied, values), 1e-6)
        assert_near(backward(values), forward(values), 1e-10)
        assert (np.abs(forward(values)).max(axis=0) > 1e-6).tolist() == [True, True, binds, binds]


@pytest.mark.slow
def test_the_moments_and_their_derivatives(small):
    small = small.with_settings({"uncertainty.correlation": 0.4})
    moments, uncertainty = moment_map(small), small.uncertainty

    def varied(x):
        covariance = x[3:12].reshape(3, 3)
        mean, covariance = moments(x[:3], covariance, **keywords(x[12:]))
        return jax.numpy.append(mean, 100 * covariance)

    slope = jax.jit(jax.jacrev(varied))
    for values, binds in ((FREE, False), (BINDING, True)):
        surrogate = fit_surrogate(with_form(small, values))
        assert (surrogate.active_constraints > 0) == binds
        x = np.concatenate([uncertainty.mean, uncertainty.covariance.ravel(), values])
        expected = taylor_moments(surrogate)
        assert_near(varied(x), np.append(expected.mean, 100 * expected.covariance), 1e-9)
        assert_near(slope(x) * x, differences(varied, x) * x, 1e-6)


def test_bad_arguments(small):
    k, p = jaxdrsc.coefficient_map(small), small.uncertainty.mean
    with pytest.raises(jaxdrsc.StudyError, match=r"nu has shape \(2,\)"):
        k(p, nu=[1, 2])
    with pytest.raises(jaxdrsc.StudyError, match="limit must be a number"):
        k(p, limit="high")
    with pytest.raises(jaxdrsc.StudyError, match=r"covariance has shape \(3,\).*\(3, 3\)"):
        moment_map(small)(p, p)
    for name in NAMES[1:]:
        assert np.isnan(k(p, **keywords(FREE) | {name: -1.0})).all()
