"""Where a distribution with mean 0 and covariance I should put its failures.

The nearest failures are not the best places. Points that stand at right angles, as seen from the
centre c of the safe remainder, use up separate parts of the variance, and together carry more
probability. For a given c, the columns x_j = √q_j·(z_j − c) of any such distribution satisfy
X·Xᵀ ⪯ I + c·cᵀ. So the search climbs Σ q_j over matrices with orthonormal columns.
"""

import numpy as np

from jaxdrsc.audit.index.failures import Failures, crossings, step_to_limit
from jaxdrsc.audit.index.limit_state import LimitState
from jaxdrsc.stability.reduction import unit

_STEPS = 40
# After so many steps, a point is dropped if it carries this share of the probability and is not
# gaining, or if it closes in on a heavier one whose direction has this cosine with its own.
_TRIAL_STEPS = 4
_NEGLIGIBLE = 3e-4
_ALIKE = 0.97
_SETTLED = 2e-5
# The last iterate keeps this weight, which stops points from swinging where the limit is concave.
_DAMPING = 0.4
_FARTHEST_CENTRE = 2.0


def placed_failures(state: LimitState, start: Failures, mirrored: bool) -> np.ndarray:
    """Failing scores. If each is `mirrored` through the mean, the centre stays at the mean."""
    distances = np.linalg.norm(start.nearest, axis=1)
    rays = np.vstack([unit(start.nearest), start.rays])
    lengths = np.concatenate([distances, np.minimum(start.lengths, state.reach)])
    # Spare dimensions stand for variance that a point leaves unused. The starting rays begin
    # mostly in those, and come out only where they add to the probability.
    spare = np.where(np.arange(len(rays)) < len(distances), 0.01, 1.0)
    frame = _orthonormal(np.hstack([rays, np.diag(spare)]) * (1 / spare / lengths**2)[:, None])
    centre, weights = np.zeros(state.size), np.zeros(len(rays))
    for step in range(_STEPS):
        here = lengths[:, None] * rays
        value, slope = state.linearised(centre + here)
        stretch = _root_of_second_moment(centre)
        room = np.maximum((slope * here).sum(axis=1) - value, np.abs(value) / 4 + 1e-100)
        normals = slope / room[:, None] @ stretch
        roots = (normals * frame[:, : state.size]).sum(axis=1).clip(0)
        target = _DAMPING * np.maximum((normals**2).sum(axis=1), state.reach**-2)[:, None] * frame
        target[:, : state.size] += roots[:, None] * normals
        frame = _orthonormal(target)

        columns = frame[:, : state.size] @ stretch
        earlier, rays = rays, unit(columns)
        lengths = step_to_limit(value, slope, here, rays, lengths, state.reach)
        before, weights = weights, (columns**2).sum(axis=1) / lengths**2
        reached = weights * (lengths < state.reach)
        if not mirrored:
            centre = _safe_centre(-(reached * lengths) @ rays, centre, reached.sum())
        if step >= _TRIAL_STEPS:
            if np.abs(weights - before).sum() < _SETTLED * weights.sum():
                break
            kept = (reached > _NEGLIGIBLE * reached.sum()) | (weights >= before)
            kept &= ~_joining_a_heavier(rays, earlier, weights * kept)
            frame, rays, lengths, weights = frame[kept], rays[kept], lengths[kept], weights[kept]
            if not kept.any():
                break

    useful = weights > 1e-5 * weights.sum()
    if not useful.any() or state(centre[None])[0] > 0:
        return np.zeros((0, state.size))
    found = crossings(state, rays[useful], lengths[useful], centre)
    return centre + found[np.isfinite(found), None] * rays[useful][np.isfinite(found)]


def _joining_a_heavier(rays: np.ndarray, earlier: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Two points that close in on each other would end as one, and only slow the search."""
    likeness = rays @ rays.T
    closing = (likeness > _ALIKE) & (likeness >= earlier @ earlier.T)
    return (closing & (weights > weights[:, None])).any(axis=1)


def _safe_centre(balance: np.ndarray, centre: np.ndarray, total: float) -> np.ndarray:
    """Towards the centre that makes the mean 0, and more slowly as failure becomes likely."""
    moved = centre + (balance - centre) / (1 + 2 * total)
    return moved / max(float(np.linalg.norm(moved)) / _FARTHEST_CENTRE, 1.0)


def _root_of_second_moment(centre: np.ndarray) -> np.ndarray:
    """(I + c·cᵀ)^½."""
    return np.eye(len(centre)) + np.outer(centre, centre) / (1 + np.sqrt(1 + centre @ centre))


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """The nearest matrix with orthonormal rows."""
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return left @ right
