"""How often the index falls below the security limit after each outage, under the audit's draws.

A draw only moves the few uncertain elements in service, and an outage is one more rank. So each
draw costs one small solve for all the outages together.
"""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from jaxdrsc.audit.index.draws import draw_count, seeded_draws
from jaxdrsc.audit.index.resolution import Rates, sharpened_rates
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.outages.contingencies import secured
from jaxdrsc.stability.outages.rank_one import Family
from jaxdrsc.stability.outages.screening import Screen
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.model import Study
from jaxdrsc.study.views import after
from jaxdrsc.uncertainty.ambiguity import safety_factor

_CHUNK_FLOATS = 2_000_000
_NEAREST = 5


def outage_rates(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress = silent
) -> Rates:
    """Points by outages. Close calls are sharpened as in the intact grid.

    Where no draw fails, that is done only for a point's few outages that come nearest.
    """
    rates = _counted(study, online, power_mw, progress)
    nearness = secured(study).ratios(online, power_mw, safety_factor(study))
    examined = (rates > 0) | (np.argsort(np.argsort(nearness, axis=1), axis=1) < _NEAREST)
    errors = np.zeros(rates.shape)
    for place in np.flatnonzero(examined.any(axis=0)):
        outage, rows = study.outages[place], np.flatnonzero(examined[:, place])
        points = outage.surviving(online[rows], power_mw[rows])
        rates[rows, place], errors[rows, place] = sharpened_rates(
            after(study, outage), *points, rates[rows, place], progress
        )
    return Rates(rates, errors)


def _counted(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress
) -> np.ndarray:
    cases, count = secured(study), draw_count(study)
    _, first, kind = np.unique(
        np.hstack([online, power_mw]), axis=0, return_index=True, return_inverse=True
    )
    below = np.zeros((len(first), len(study.outages)))
    for _, p in seeded_draws(study, count, np.random.default_rng(study.settings.audit.seed)):
        for number, row in enumerate(first):
            progress(f"auditing: the outages of hour {number + 1} of {len(first)}")
            points = zip(*cases.by_pattern(online[[row]], power_mw[[row]]), strict=True)
            failed = [_failures(cases.screen, *point, p, study.security_limit) for point in points]
            below[number] += np.any(failed, axis=0).sum(axis=0)
    return below[kind] / count


def _failures(
    screen: Screen, online: np.ndarray, power_mw: np.ndarray, p: np.ndarray, limit: float
) -> np.ndarray:
    """Draws by outages. The corners of the box around the draws settle most outages."""
    weakest, strongest = (
        screen.ratios(online[None], power_mw[None], p=corner)[0]
        for corner in (p.max(axis=0), p.min(axis=0))
    )
    failed = np.tile(strongest < limit, (len(p), 1))
    for whole in screen.families:
        if len((family := whole.among((weakest < limit) & (strongest >= limit))).places):
            point = online * family.sources, limit * power_mw * family.farms
            failed[:, family.places] = _in_family(screen.ellipsoid, family, *point, p)
    return failed


def _in_family(
    ellipsoid: Ellipsoid, family: Family, online: np.ndarray, strain_mw: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """With M = B − limit·P, an outage fails if M is not positive definite or c·wᵀM⁻¹w > 1.

    M is that of the strongest corner, less E·D·Eᵀ for what each draw lacks of it.
    """
    status, sites = ellipsoid.statuses(online), np.arange(-ellipsoid.sites, 0)
    susceptance, on = status / p, np.flatnonzero(status > 0)
    matrix = ellipsoid.admittance(susceptance.max(axis=0)[None])[0]
    matrix[sites, sites] -= strain_mw @ ellipsoid.siting
    failed = np.ones((len(p), len(family.places)), dtype=bool)
    try:
        root = cholesky(matrix, lower=True)
    except LinAlgError:
        return failed
    f, h = (
        solve_triangular(root, part, lower=True)
        for part in (ellipsoid.incidence[:, on], family.directions)
    )
    lack, sizes = np.sqrt(susceptance.max(axis=0) - susceptance)[:, on], family.sizes(susceptance)
    floats = len(p) * len(on) * (len(on) + len(family.places))
    for rows in np.array_split(np.arange(len(p)), 1 + floats // _CHUNK_FLOATS):
        inner = np.eye(len(on)) - lack[rows, :, None] * (f.T @ f) * lack[rows, None]
        definite = _is_definite(inner)
        rows, inner = rows[definite], inner[definite]
        pull = lack[rows, :, None] * (f.T @ h)
        resistance = (h**2).sum(axis=0) + (pull * (np.linalg.inv(inner) @ pull)).sum(axis=1)
        failed[rows] = sizes[rows] * resistance > 1
    return failed


def _is_definite(batch: np.ndarray) -> np.ndarray:
    """Cholesky's test is far quicker, but says only whether all of them are."""
    try:
        np.linalg.cholesky(batch)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(batch)[:, 0] > 0
    return np.ones(len(batch), dtype=bool)
