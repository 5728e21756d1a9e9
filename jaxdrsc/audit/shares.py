"""Which parameters make the stability margin uncertain."""

import jax
import numpy as np

from jaxdrsc.stability.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex, true_index
from jaxdrsc.study.model import Study

_gradient = compiled(jax.grad(TrueIndex.__call__, argnums=3))


def variance_shares(study: Study, online: np.ndarray, power_mw: np.ndarray) -> np.ndarray:
    """Each parameter's share of ∇gᵀΣ_p∇g, averaged over the points at which g is uncertain.

    Shares sum to 1. A correlation is split evenly between its two parameters.
    """
    index, uncertainty = true_index(study), study.uncertainty
    points = zip(online, power_mw, strict=True)
    slopes = np.array([_gradient(index, *point, uncertainty.mean) for point in points])
    parts = slopes * (slopes @ uncertainty.covariance)
    parts = parts[parts.sum(axis=1) > 0]
    return (parts / parts.sum(axis=1, keepdims=True)).sum(axis=0) / max(len(parts), 1)
