"""Which parameters make the stability margin uncertain."""

import numpy as np

from jaxdrsc.audit.index.modes import Mode, weak_modes
from jaxdrsc.audit.index.outages import tightest_outages
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.study.model import Study


def binding_slopes(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress = silent
) -> list[np.ndarray]:
    """For each point, ∇g of each binding mode as a row. If none binds, the weakest stands in.

    The modes after the tightest outages count beside those of the intact grid.
    """
    grids = [(study, np.arange(len(online)), online, power_mw)]
    grids += [tight[1:] for tight in tightest_outages(study, online, power_mw)]
    found: list[list[tuple[Study, Mode]]] = [[] for _ in online]
    for view, rows, *points in grids:
        for row, *point in zip(rows, *points, strict=True):
            progress(f"finding the binding modes of hour {row + 1} of {len(online)}")
            found[row] += [(view, mode) for mode in weak_modes(view, *point)]
    slopes = []
    for modes in found:
        weakest = sorted(modes, key=lambda pair: pair[1].value / (abs(pair[0].limit) or 1.0))[:1]
        binding = [(view, mode) for view, mode in modes if mode.binds(view)] or weakest
        slopes.append(np.reshape([m.slope for _, m in binding], (-1, len(study.uncertainty.mean))))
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
