"""Training points: commitments, each at several levels of wind."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxdrsc.stability.indices import TrueIndex, index_values
from jaxdrsc.study.model import Study

_LEVELS_NEAR, _LEVELS_ANYWHERE = 3, 2
_LEAST_WIND = 0.01


@dataclass(frozen=True)
class TrainingSet:
    """`online` is (commitments, sources) and `wind` is (levels, commitments, groups).

    `enumerated` holds the switchable sources if the commitments are all of theirs, in binary order.
    """

    online: np.ndarray
    wind: np.ndarray
    enumerated: tuple[int, ...] | None = None

    @property
    def size(self) -> int:
        return self.wind.shape[0] * self.wind.shape[1]


def all_commitments(study: Study) -> np.ndarray:
    """Switchable source j is on in the rows whose number has bit j set."""
    bits = np.arange(len(study.switchable))
    online = np.ones((2 ** len(bits), len(study.sources)))
    online[:, list(study.switchable)] = (np.arange(len(online))[:, None] >> bits) & 1
    return online


def enumerate_points(study: Study, levels: int) -> TrainingSet:
    """Every commitment at every combination of the midpoints (i + ½)/levels."""
    online = all_commitments(study)
    count = len(online)
    grid = np.array(
        list(product((np.arange(levels) + 0.5) / levels, repeat=len(study.needs.blocks)))
    )
    wind = np.broadcast_to(grid[:, None], (len(grid), count, len(study.needs.blocks)))
    return TrainingSet(online, wind, study.switchable)


def sample_points(study: Study, index: TrueIndex, samples: int, seed: int) -> TrainingSet:
    """Seeded points, dense near the boundary, rounded up to whole commitments.

    Five points share each commitment, and with it the costly network solve. Of twice as many
    random commitments, those that the boundary crosses are kept first. Three points of each
    lie close to that crossing and two anywhere.
    """
    rng = np.random.default_rng(seed)
    levels = _LEVELS_NEAR + _LEVELS_ANYWHERE
    count, groups = -(-samples // levels), len(study.needs.blocks)
    online = np.ones((2 * count, len(study.sources)))
    draws = rng.random((2 * count, len(study.switchable)))
    online[:, list(study.switchable)] = draws < rng.random((2 * count, 1)) ** 1.5
    rays = rng.uniform(_LEAST_WIND, 1, (_LEVELS_NEAR if groups > 1 else 1, 2 * count, groups))
    rays /= rays.max(axis=2, keepdims=True)
    crossing = boundary_scale(study, index, online, rays)

    crossed = ((crossing > _LEAST_WIND) & (crossing < 1)).any(axis=0)
    keep = np.argsort(rng.random(2 * count) - 0.6 * crossed)[:count]
    near = np.clip(crossing[:, keep], 0.05, 1) * rng.lognormal(-0.08, 0.15, (_LEVELS_NEAR, count))
    near = np.where(near > 1, 1 / near, near)[:, :, None] * rays[:, keep]
    anywhere = rng.uniform(_LEAST_WIND, 1, (_LEVELS_ANYWHERE, count, groups))
    return TrainingSet(online[keep], np.vstack([near, anywhere]))


def boundary_scale(
    study: Study, index: TrueIndex, online: np.ndarray, rays: np.ndarray
) -> np.ndarray:
    """The multiple of each ray of wind at which the index meets its limit."""

    def at(scale: np.ndarray) -> np.ndarray:
        power = (scale[:, :, None] * rays) @ study.needs.capacity_mw
        return np.asarray(index_values(index, online, power, study.uncertainty.mean))

    if index.is_ratio:
        return at(np.ones(rays.shape[:2])) / study.limit
    scale = np.full(rays.shape[:2], 0.5)
    for step in 0.5 ** np.arange(2, 8):
        scale += np.where(at(scale) >= study.limit, step, -step)
    return np.where(scale > 0.99, 1.0, scale)
