"""The true index of a schedule, at the mean parameters and under seeded normal draws."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.stability.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex, index_values, true_index
from jaxdrsc.study.model import Study

BAND = (0.05, 0.95)
_CHUNK = 4000


class Spread(NamedTuple):
    """For each point: the index at the mean, its `BAND` quantiles, its share below the limit."""

    nominal: np.ndarray
    low: np.ndarray
    high: np.ndarray
    violation_rate: np.ndarray


_one = compiled(TrueIndex.__call__)


def index_spread(study: Study, online: np.ndarray, power_mw: np.ndarray) -> Spread:
    """Every point meets the same draws. The band comes from the first 4,000."""
    index, settings, uncertainty = true_index(study), study.settings.audit, study.uncertainty
    # A ratio halves when output doubles, so points that differ only in scale share their solves.
    scale = power_mw.max(axis=1) if index.is_ratio else np.ones(len(online))
    scale = np.where(scale > 0, scale, 1.0)
    points = np.hstack([online, power_mw / scale[:, None]])
    _, leaders, kind = np.unique(points.round(13), axis=0, return_index=True, return_inverse=True)

    rng = np.random.default_rng(settings.seed)
    below, band = np.zeros(len(points)), np.zeros((len(BAND), len(points)))
    for start in range(0, settings.draws, _CHUNK):
        p = uncertainty.from_standard(rng.normal(size=(_CHUNK, len(uncertainty.mean))))
        for number, leader in enumerate(leaders):
            status, output = np.split(
                np.tile(points[leader], (_CHUNK, 1)), [online.shape[1]], axis=1
            )
            values = np.asarray(index_values(index, status, output[None], p))
            values = values[:, : settings.draws - start] / scale[kind == number, None]
            below[kind == number] += (~(values >= study.limit)).sum(axis=1)  # NaN is not safe
            if start == 0:
                band[:, kind == number] = np.quantile(values, BAND, axis=1, method="nearest")
    nominal = [
        _one(index, *point, uncertainty.mean) for point in zip(online, power_mw, strict=True)
    ]
    return Spread(np.array(nominal), band[0], band[1], below / settings.draws)
