"""What an index of the user's own is like, from its values at a few commitments.

Such an index may have any scale and offset, so nothing is measured against its limit.
"""

from functools import lru_cache

import numpy as np

from jaxdrsc.stability.indices import index_values, true_index
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import require_numbers
from jaxdrsc.surrogate.training import TrainingSet, all_commitments

_PROBES = 128


def probe_commitments(study: Study) -> np.ndarray:
    """Every commitment, or else a seeded few that include the one with all online."""
    if 2 ** len(study.switchable) <= _PROBES:
        return all_commitments(study)
    rng, online = np.random.default_rng(0), np.ones((_PROBES, len(study.sources)))
    draws = rng.random((_PROBES - 1, len(study.switchable)))
    online[1:, list(study.switchable)] = draws < rng.random((_PROBES - 1, 1))
    return online


@lru_cache(maxsize=8)
def index_size(study: Study) -> float:
    """A ratio's limit, or else how far the index typically is from its limit at half output."""
    if study.custom_index is None:
        return study.limit
    online = probe_commitments(study)
    points = TrainingSet(online, np.full((1, len(online), len(study.needs.blocks)), 0.5))
    power_mw = points.wind @ study.needs.capacity_mw
    values = np.asarray(index_values(true_index(study), online, power_mw, study.uncertainty.mean))
    require_numbers(study, points, np.where(np.isinf(values), 0.0, values))
    distances = np.abs(values - study.limit)
    distances = distances[np.isfinite(distances) & (distances > 0)]
    return float(np.median(distances)) if len(distances) else 1.0
