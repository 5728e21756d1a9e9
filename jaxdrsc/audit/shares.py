"""Which parameters make the stability margin uncertain."""

import numpy as np

from jaxdrsc.audit.modes import weak_modes
from jaxdrsc.study.model import Study
from jaxdrsc.study.progress import Progress, silent


def binding_slopes(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress = silent
) -> list[np.ndarray]:
    """For each point, ∇g of each binding mode as a row. If none binds, the weakest stands in."""
    slopes = []
    for number, point in enumerate(zip(online, power_mw, strict=True), 1):
        progress(f"finding the binding modes of hour {number} of {len(online)}")
        modes = weak_modes(study, *point)
        modes = [mode for mode in modes if mode.binds(study)] or modes[:1]
        slopes.append(np.reshape([mode.slope for mode in modes], (-1, len(study.uncertainty.mean))))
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
