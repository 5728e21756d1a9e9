"""Moments of K by the method that the study or the caller names."""

import warnings
from functools import lru_cache

from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.derivatives import Sensitivities, with_trace
from jaxdrsc.surrogate.fitting import Surrogate, fit_surrogate
from jaxdrsc.uncertainty.sampling import sobol_moments
from jaxdrsc.uncertainty.statistics import Moments
from jaxdrsc.uncertainty.taylor import moments_from_terms, taylor_moments

METHODS = {"taylor": taylor_moments, "sampled": sobol_moments}


def moments(study: Study, method: str | None = None) -> Moments:
    """μ_K and Σ_K by "taylor" or "sampled"; by default `uncertainty.propagation`.

    Doubts about Taylor moments are raised as warnings and kept in the result.
    """
    if method is not None and method not in METHODS:
        raise StudyError(f"method '{method}' is unknown; {expected(method, METHODS)}")
    result = propagate(fit_surrogate(study), method)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def propagate(surrogate: Surrogate, method: str | None = None) -> Moments:
    return METHODS[method or surrogate.study.settings.uncertainty.propagation](surrogate)


known_moments = lru_cache(maxsize=4)(propagate)


def sensitivities_and_moments(study: Study) -> tuple[Sensitivities, Moments]:
    """The Jacobian at the mean and the study's moments, from one differentiation."""
    surrogate, uncertainty = fit_surrogate(study), study.uncertainty
    terms = with_trace(surrogate.problem, uncertainty.mean, uncertainty.factor)
    slopes = Sensitivities(surrogate.feature_names, uncertainty.names, *terms[:2], None)
    if study.settings.uncertainty.propagation == "taylor":
        return slopes, moments_from_terms(surrogate, *terms)
    return slopes, propagate(surrogate)
