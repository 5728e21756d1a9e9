"""The reactances and converter factors, within a radius, that strain the grid most."""

import numpy as np

from jaxdrsc.audit.eigenvalues.plants import Plants
from jaxdrsc.study.model import Study

# The climb starts from each of the modes that are nearly the weakest at the mean.
_STARTS, _RIVAL = 4, 0.6
_MOST_STEPS, _SETTLED = 30, 1e-7
_LEAST_FACTOR = 1e-3


def ellipsoid(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the reactances, then of each converter's factor, and L with L·Lᵀ = Σ."""
    from scipy.linalg import block_diag  # slow to import

    if study.factors:  # they are in p, perhaps correlated or measured
        return study.uncertainty.mean, study.uncertainty.factor
    reactances, converters = study.uncertainty.of_reactances, study.converters
    mean = np.append(reactances.mean, [c.factor_mean for c in converters])
    return mean, block_diag(reactances.factor, np.diag([c.factor_std for c in converters]))


def worst_point(plants: Plants, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """By a local search, which finds a point to judge and proves nothing of the others."""
    mean, spread = ellipsoid(plants.study)
    count = plants.study.uncertainty.reactances
    floor = _LEAST_FACTOR * mean
    membership = np.equal.outer(np.arange(len(mean) - count), plants.kinds)

    def modes(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Need over strength in the weakest modes, and their gradients."""
        reactance, slopes = plants.response(p[:count])
        root = np.sqrt(plants.needs_pu * np.append(p[count:], 1.0)[plants.kinds])[:, None]
        values, vectors = np.linalg.eigh(root * reactance * root.T)
        values, vectors = values[: -_STARTS - 1 : -1], vectors[:, : -_STARTS - 1 : -1]
        of_factors = values * (membership @ vectors**2) / p[count:, None]
        return values, np.vstack([(slopes @ (root * vectors)) ** 2, of_factors]).T

    def climb(gradient: np.ndarray) -> tuple[float, np.ndarray]:
        best, point = -np.inf, mean
        for _ in range(_MOST_STEPS):
            way = gradient @ spread
            p = np.maximum(mean + radius * spread @ way / max(np.linalg.norm(way), 1e-300), floor)
            values, gradients = modes(p)
            if values[0] <= best * (1 + _SETTLED):
                break
            best, point, gradient = values[0], p, gradients[0]
        return best, point

    values, gradients = modes(mean)
    p = max(map(climb, gradients[values >= _RIVAL * values[0]]), key=lambda end: end[0])[1]
    return p[:count], p[count:]
