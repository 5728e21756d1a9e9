"""The most plausible parameters that break a schedule, for any index."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdrsc.audit.distribution.worst import dominant_rows
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.outages import tightest_outages
from jaxdrsc.audit.index.strain import strain_of
from jaxdrsc.audit.record import Record
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.study.model import Study

_STEPS = 150


@dataclass(frozen=True, eq=False)
class WorstCase:
    """At `p` the index in `hour` has just fallen below the limit, after any `outage`.

    `distance` is Mahalanobis's, from the mean: 0 if the mean itself breaks the schedule, and
    inf, with no hour and no `p`, if nothing within the search's reach was found to.
    """

    distance: float
    hour: int | None
    p: np.ndarray | None
    parameters: tuple[str, ...]
    outage: str | None = None


def worst_case(study: Study, schedule: Any, case: str | None = None) -> WorstCase:
    """`schedule` and `case` are as for `audit_schedule`.

    The search starts from every mode and site of each hour. It is local all the same, so its
    distance is an upper bound.
    """
    return search_record(study, as_record(study, schedule, case))


def search_record(study: Study, record: Record, progress: Progress = silent) -> WorstCase:
    study.require_network("a search for the worst case")
    online, power = record.operating_points(study)
    found = [_nearest(study, online, power, record.hour, progress)]
    for outage, view, rows, *points in tightest_outages(study, online, power):
        nearest = _nearest(view, points[0], points[1], record.hour[rows], progress)
        found.append(replace(nearest, outage=outage.name))
    return min(found, key=lambda one: one.distance)


def _nearest(
    study: Study, online: np.ndarray, power: np.ndarray, hours: np.ndarray, progress: Progress
) -> WorstCase:
    rows = dominant_rows(study, online, power)
    distances, p = nearest_points(study, online[rows], power[rows], progress)
    if np.isinf(distances[best := distances.argmin()]):
        return WorstCase(np.inf, None, None, study.uncertainty.names)
    hour = int(hours[rows[best]])
    return WorstCase(float(distances[best]), hour, p[best], study.uncertainty.names)


def nearest_points(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress = silent
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the distance of the nearest failure found and its p; or inf and NaN."""
    distances = np.full(len(online), np.inf)
    p = np.full((len(online), len(study.uncertainty.mean)), np.nan)
    for row, point in enumerate(zip(online, power_mw, strict=True)):
        progress(f"auditing: the nearest failure of hour {row + 1} of {len(online)}")
        strain = strain_of(study, *point)
        if len((found := nearest_failures(strain, _STEPS)).nearest):
            distances[row], p[row] = found.distance, strain.parameters(found.nearest[0])
    return distances, p
