"""The limit equations of one schedule."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdrsc.cases.solution import Solution
from jaxdrsc.limits.selection import selected
from jaxdrsc.limits.table import limit_table
from jaxdrsc.limits.trial import cuts_at, try_limits
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.model.inequalities import together
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.errors import StudyError

MARGIN = 1e-4
# Only a study with so few statuses is solved again under its limits.
MOST_STATUSES, _PASSES, _SECONDS = 500, 12, 20.0


def has_limit_equations(schedule: Solution) -> bool:
    study = schedule.study
    is_linear = study.has_network and study.is_coupled and schedule.method.holds_index
    return is_linear and schedule.cost_per_h is not None


def limit_equations(schedule: Solution) -> pd.DataFrame:
    """The rows of limits.csv: the cuts of the true index that bind at this schedule.

    `attrs["confirmed"]` says whether a schedule made under them alone was proven stable.
    """
    if not isinstance(schedule, Solution) or not has_limit_equations(schedule):
        raise StudyError(
            "limit equations need a whole schedule of a case that holds gSCR or the index "
            "withstand, such as exact"
        )
    study, run, confirmed = schedule.study, schedule.operation, False
    radius, plan = schedule.method.radius(study), study.settings.schedule
    is_small = len(study.switchable) * len(run.tree) <= MOST_STATUSES
    candidates = schedule.marginals().binding
    if schedule.marginals().failed:
        candidates = cuts_at(study, run, np.arange(len(run.tree)), radius)
    else:
        candidates = together([candidates, schedule.marginals(is_held=False).binding])
    rows, seconds_left = selected(candidates, MARGIN), countdown(_SECONDS)
    for _ in range(_PASSES * (is_small and not (plan.ac or plan.window_h))):
        options = replace(schedule.options or Options(), time_limit=seconds_left())
        trial = try_limits(study, rows, radius, options, schedule.plan)
        if trial.plan.operation is None or not trial.is_unsafe.any():
            confirmed = trial.plan.status == "optimal"
            break
        broken = cuts_at(study, trial.plan.operation, trial.is_unsafe, radius)
        rows = selected(candidates := together([candidates, broken]), MARGIN)
        if seconds_left() <= 0:
            break
    table = limit_table(study, rows, schedule.case)
    table.attrs["confirmed"] = confirmed
    return table
