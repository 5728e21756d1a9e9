"""Distributionally robust learning: fit K to each label's robust lower bound."""

from functools import partial

import jax
import numpy as np

from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Labelling
from jaxdrsc.surrogate.labels import Labeller, expand_labels


def robust_labels(study: Study, radius: float) -> Labelling:
    """Replace g by E[g] − radius·sd[g], with the mean to second order in p and sd to first."""
    return partial(_lower_bounds, study.uncertainty.factor, radius)


def _lower_bounds(factor: np.ndarray, k: float, labeller: Labeller, p: np.ndarray) -> np.ndarray:
    value, gradient, trace = jax.device_get(expand_labels(labeller, p, factor))
    deviation = np.linalg.norm(np.tensordot(factor.T, gradient, axes=1), axis=0)
    return np.asarray(labeller.scale) * (value + trace / 2 - k * deviation)
