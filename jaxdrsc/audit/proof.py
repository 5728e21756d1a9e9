"""The least index that is proven over a schedule, for every p within k_η of the mean."""

import numpy as np

from jaxdrsc.audit.index.draws import dominant_rows
from jaxdrsc.runtime.progress import Progress
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.stability.worst_point.backends import is_large
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.record import Record

# A schedule that sits exactly on its radius has the allowed rate, to the solvers' precision.
SOLVER_PRECISION = 1e-4


def proven_indices(
    study: Study, record: Record, nominal: np.ndarray, progress: Progress
) -> tuple[float | None, float | None]:
    """In the intact grid, and after the listed outages. `nominal` is the index at the mean."""
    if not study.has_network:
        return None, None
    cases = contingencies(study)
    intact = _prove(study, record, nominal, cases.intact, progress)
    return intact, _prove(study, record, nominal, cases.outaged, progress)


def _prove(
    study: Study, record: Record, nominal: np.ndarray, cases: Contingencies, progress: Progress
) -> float | None:
    """The tightest hours go first, since no other needs more than they prove."""
    if not (cases and cases[0].is_ratio):
        return None
    points, radius, least = record.points(study), safety_factor(study), np.inf
    rows = dominant_rows(cases[0], points)
    if cases[0].outage is INTACT:
        # An hour that cannot fall as far as another's value at the mean is not the least.
        at_mean, fall = nominal[rows], cases.ellipsoid(0).most_fall(radius)
        rows = rows[~(at_mean > at_mean.min() * fall * (1 + SOLVER_PRECISION))]
    points = points[rows]
    if len(cases) == 1 and is_large(study):
        order = np.argsort(cases.ellipsoid(0).weakest(points, radius, 1, None, 1e-6).gscr[:, 0])
    else:
        order = np.argsort(cases.ratios(points, radius, below=None).min(axis=1))
    for done, row in enumerate(order):
        progress(f"auditing: proving the index of hour {done + 1} of {len(order)}")
        least = np.minimum(least, cases.least(points[[row]], radius, least).proven[0])
    return float(least)
