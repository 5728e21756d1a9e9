"""Which parameters make the stability margin uncertain."""

from itertools import compress

import numpy as np

from jaxdrsc.audit.index.modes import weak_modes
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points


def binding_slopes(study: Study, points: Points, progress: Progress = silent) -> list[np.ndarray]:
    """For each point, ∇g of each binding mode as a row. If none binds, the weakest stands in.

    The modes after the tightest outages count beside those of the intact grid.
    """
    cases, slopes = contingencies(study), []
    for row, leading in enumerate(cases.leading(points, safety_factor(study))):
        progress(f"finding the binding modes of hour {row + 1} of {len(points)}")
        modes = [
            (mode, requirement.limit)
            for requirement in compress(cases, leading)
            for mode in weak_modes(requirement, points[row])
        ]
        weakest = sorted(modes, key=lambda pair: pair[0].value / (abs(pair[1]) or 1.0))[:1]
        binding = [(mode, limit) for mode, limit in modes if mode.binds(limit)] or weakest
        slopes.append(np.reshape([m.slope for m, _ in binding], (-1, len(study.uncertainty.mean))))
    return slopes


def variance_shares(study: Study, slopes: list[np.ndarray]) -> np.ndarray:
    """Each parameter's share of ∇gᵀΣ_p∇g, averaged over modes and then over uncertain points.

    Shares sum to 1. A correlation is split evenly between its two parameters.
    """
    covariance, shares = study.uncertainty.covariance, []
    for rows in slopes:
        parts = rows * (rows @ covariance)
        if len(parts := parts[parts.sum(axis=1) > 0]):
            shares.append((parts / parts.sum(axis=1, keepdims=True)).mean(axis=0))
    return np.mean(shares, axis=0) if shares else np.zeros(len(covariance))


def narrowing(study: Study, slopes: list[np.ndarray]) -> np.ndarray:
    """How far knowing each parameter would lower the modes' standard deviations, in sum."""
    covariance, rows = study.uncertainty.covariance, np.vstack(slopes)
    moved = rows @ covariance
    variance = (moved * rows).sum(axis=1, keepdims=True).clip(0)
    explained = moved**2 / np.where(study.uncertainty.std > 0, covariance.diagonal(), np.inf)
    return (np.sqrt(variance) - np.sqrt((variance - explained).clip(0))).sum(axis=0)
