"""The most plausible parameters that break a schedule, for any index."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdrsc.audit.index.draws import dominant_rows
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.limit_state import limit_state, reach
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record

_STEPS = 150
# An outage is searched only if it could fail nearer than the best so far, by this fraction.
_ALIKE = 1e-3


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


@one_blas_thread()
def search_record(study: Study, record: Record, progress: Progress = silent) -> WorstCase:
    """The leading contingencies first, and then all that are not proven safe that far out."""
    study.require_network("a search for the worst case")
    cases, points = contingencies(study), record.points(study)
    rows = dominant_rows(cases[0], points)

    def nearest_among(chosen: np.ndarray, best: WorstCase) -> WorstCase:
        for row, place in zip(rows[chosen.nonzero()[0]], chosen.nonzero()[1], strict=True):
            progress(f"auditing: the nearest failure of hour {record.hour[row]}")
            state = limit_state(cases[place], points[row])
            if (failures := nearest_failures(state, _STEPS)).distance < best.distance:
                hour, p = int(record.hour[row]), state.parameters(failures.nearest[0])
                outage = cases[place].outage_name
                best = WorstCase(failures.distance, hour, p, best.parameters, outage)
        return best

    leading = cases.leading(points[rows], safety_factor(study))
    best = nearest_among(leading, WorstCase(np.inf, None, None, study.uncertainty.names))
    if leading.all() or best.distance == 0:
        return best
    radius = min(best.distance * (1 - _ALIKE), reach(study))
    return nearest_among(cases.unproven(points[rows], radius) & ~leading, best)
