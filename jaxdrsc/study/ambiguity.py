"""Ambiguity sets: what is assumed of the margin's distribution besides its mean and variance."""

from collections.abc import Callable
from math import sqrt
from statistics import NormalDist

from jaxdrsc.study.model import Study


def _unimodal(eta: float) -> float:
    """The one-sided Vysochanskij-Petunin inequality, solved for k."""
    return sqrt(4 / (9 * (1 - eta)) - 1 if eta >= 5 / 6 else 3 * eta / (4 - 3 * eta))


AMBIGUITY_SETS: dict[str, Callable[[float], float]] = {
    "moment": lambda eta: sqrt(eta / (1 - eta)),
    "symmetric": lambda eta: sqrt(1 / (2 * (1 - eta))),
    "unimodal": _unimodal,
    "gaussian": NormalDist().inv_cdf,
}


def safety_factor(study: Study) -> float:
    """k_η: no distribution in the set falls k_η deviations below its mean more often than 1 − η."""
    settings = study.settings
    return AMBIGUITY_SETS[settings.uncertainty.ambiguity](settings.stability.confidence)


def safety_factor_slope(study: Study) -> float:
    """dk_η/dη. Each k_η is a short formula, so a central difference is good to eight digits."""
    factor = AMBIGUITY_SETS[study.settings.uncertainty.ambiguity]
    eta = study.settings.stability.confidence
    step = 1e-5 * min(eta, 1 - eta)
    return (factor(eta + step) - factor(eta - step)) / (2 * step)
