"""The worst single outage of a schedule."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxdrsc.stability.contingencies import Contingencies
from jaxdrsc.stability.requirement import ratio_requirement
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points


@dataclass(frozen=True)
class WorstOutage:
    """After the outage `name`, the index in `hour` is `index` at the mean reactances."""

    name: str
    hour: int
    index: float


@lru_cache(maxsize=2)
def _every_outage(study: Study) -> Contingencies:
    """Of each source and each branch, whatever the study lists."""
    return Contingencies.of(ratio_requirement(study), study.elements.named("all"), 1.0).outaged


def worst_outages(study: Study, points: Points, hour: np.ndarray) -> list[WorstOutage]:
    """For each row. Its index is infinite if no gfl unit produces."""
    cases, found = _every_outage(study), []
    for start in range(0, len(hour), 256):
        rows = slice(start, start + 256)
        values = cases.ratios(points[rows], below=None)
        facts = zip(first_least(values), hour[rows], values.min(axis=1), strict=True)
        found += [WorstOutage(cases[i].outage.name, int(h), float(value)) for i, h, value in facts]
    return found


def first_least(values: np.ndarray) -> np.ndarray:
    """Along the last axis. A machine and its transformer tie, and round-off should not choose."""
    return np.argmax(values <= values.min(axis=-1, keepdims=True) * (1 + 1e-9), axis=-1)
