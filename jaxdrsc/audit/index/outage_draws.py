"""How often the index falls below the security limit after each outage, under the audit's draws.

A draw only moves the few uncertain elements in service, and an outage is one more rank. So each
draw costs one small solve for all the outages together.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from jaxdrsc.audit.index.draws import draw_count, draws_fail, seeded_draws
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.contingencies import Contingencies
from jaxdrsc.stability.outages.rank_one import Family
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.points import Points

_CHUNK_FLOATS = 2_000_000


def outage_counts(cases: Contingencies, points: Points, progress: Progress = silent) -> np.ndarray:
    """Points by the contingencies after the first: the share of the draws that fail."""
    if len(cases) == 1:
        return np.zeros((len(points), 0))
    study, screen, (first, kind) = cases[0].study, cases.outaged.screen, points.distinct()
    below, count = np.zeros((len(first), screen.count)), draw_count(study)
    for _, p in seeded_draws(study, count, np.random.default_rng(study.settings.audit.seed)):
        for number, row in enumerate(first):
            progress(f"auditing: the outages of hour {number + 1} of {len(first)}")
            failed = [
                _failures(cases.outaged, point, p) for point in cases[0].by_pattern(points[[row]])
            ]
            below[number] += np.any(failed, axis=0).sum(axis=0)
    return below[kind] / count


def _failures(cases: Contingencies, point: Points, p: np.ndarray) -> np.ndarray:
    """Draws by outages. The corners of the box around the draws settle most outages."""
    screen = cases.screen
    may_fail, must_fail = (
        screen.ratios(point[None], below=1.0, p=corner)[0] < screen.limits
        for corner in (p.max(axis=0), p.min(axis=0))
    )
    failed = np.tile(must_fail, (len(p), 1))
    if screen.ellipsoid.backend.is_slow:
        for place in np.flatnonzero(may_fail & ~must_fail):
            failed[:, place] = draws_fail(replace(cases[place], rule="gscr"), point, p)
        return failed
    for whole in screen.families:
        if len((family := whole.among(may_fail & ~must_fail)).places):
            failed[:, family.places] = _in_family(screen.ellipsoid, family, point, p)
    return failed


def _in_family(ellipsoid: Ellipsoid, family: Family, point: Points, p: np.ndarray) -> np.ndarray:
    """With M = B − limit·P, an outage fails if M is not positive definite or c·wᵀM⁻¹w > 1.

    M is that of the strongest corner, less E·D·Eᵀ for what each draw lacks of it.
    """
    status, strongest = ellipsoid.statuses(point.online * family.sources), p.min(axis=0)
    equivalent_mw, sites = (
        family.limit * point.power_mw * family.farms,
        np.arange(-ellipsoid.sites, 0),
    )
    _, columns, owner, _ = ellipsoid.elements(status, equivalent_mw, strongest)
    matrix = ellipsoid.admittance((status / strongest)[None])[0]
    matrix[sites, sites] -= ellipsoid.needs(equivalent_mw, strongest)
    failed = np.ones((len(p), len(family.places)), dtype=bool)
    try:
        root = cholesky(matrix, lower=True)
    except LinAlgError:
        return failed
    f, h = (solve_triangular(root, part, lower=True) for part in (columns, family.directions))
    lack = (p - strongest) * np.where(ellipsoid.is_factor, 1.0, strongest / p)
    lack, sizes = np.sqrt(lack[:, owner]), family.sizes(status / p)
    floats = len(p) * len(owner) * (len(owner) + len(family.places))
    for rows in np.array_split(np.arange(len(p)), 1 + floats // _CHUNK_FLOATS):
        inner = np.eye(len(owner)) - lack[rows, :, None] * (f.T @ f) * lack[rows, None]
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
