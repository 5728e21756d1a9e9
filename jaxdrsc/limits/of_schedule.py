"""The limit equations of one schedule."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdrsc.cases.solution import Solution
from jaxdrsc.limits.selection import selected
from jaxdrsc.limits.table import limit_table
from jaxdrsc.limits.trial import cuts_at, try_limits
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.model.inequalities import together
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.errors import StudyError

MARGIN = 1e-4
# Up to so many statuses a study is solved again under its limits, or has its relaxation solved.
_MOST_SOLVED, _MOST_RELAXED = 500, 2500
_PASSES, SECONDS, _SECONDS_A_PASS, _SAME_COST = 12, 20.0, 5.0, 1e-3


def has_limit_equations(schedule: Solution) -> bool:
    study = schedule.study
    is_linear = study.has_network and study.is_coupled and schedule.method.holds_index
    return is_linear and schedule.cost_per_h is not None


def limit_equations(schedule: Solution) -> pd.DataFrame:
    """The rows of limits.csv: the cuts of the true index that bind at this schedule.

    `attrs["confirmed"]` says whether a schedule made under them alone is proven stable, and
    costs no more.
    """
    if not isinstance(schedule, Solution) or not has_limit_equations(schedule):
        raise StudyError(
            "limit equations need a whole schedule of a case that holds gSCR or the index "
            "withstand, such as exact"
        )
    return limits_within(schedule, countdown(np.inf)).copy()


def limits_within(schedule: Solution, seconds_left: Callable[[], float]) -> pd.DataFrame:
    """They are found once. With too little time they are valid cuts still, but not confirmed."""
    return schedule.once("limits", lambda: _derived(schedule, seconds_left))


def _derived(schedule: Solution, seconds_left: Callable[[], float]) -> pd.DataFrame:
    assert schedule.options is not None
    study, run, confirmed = schedule.study, schedule.operation, False
    radius, plan = schedule.method.radius(study), study.settings.schedule
    statuses = len(study.switchable) * len(run.tree)
    candidates = schedule.marginals(seconds=seconds_left()).binding
    if schedule.marginals().failed:
        candidates = cuts_at(study, run, np.arange(len(run.tree)), radius)
    elif statuses <= _MOST_RELAXED or not len(candidates.bound):
        relaxed = schedule.marginals(is_held=False, seconds=seconds_left())
        candidates = together([candidates, relaxed.binding])
    rows, seconds_left = selected(candidates, MARGIN), countdown(min(SECONDS, seconds_left()))
    # An unsafe rival may be cheaper by less than the run's gap, and another solver would find it.
    options = replace(schedule.options, gap=schedule.options.gap / 100, time_limit=_SECONDS_A_PASS)
    for _ in range(_PASSES * (statuses <= _MOST_SOLVED and not (plan.ac or plan.window_h))):
        trial = try_limits(study, rows, radius, options, schedule.plan)
        if trial.plan.operation is None or not trial.is_unsafe.any():
            confirmed = _keeps_optimum(schedule, trial.plan)
            break
        broken = cuts_at(study, trial.plan.operation, trial.is_unsafe, radius)
        rows = selected(candidates := together([candidates, broken]), MARGIN)
        if seconds_left() <= 0:
            break
    table = limit_table(study, rows, schedule.case)
    table.attrs["confirmed"] = confirmed
    return table


def _keeps_optimum(schedule: Solution, plan: Plan) -> bool:
    """Hours that eigenvalues tightened need more than the limits say."""
    assert schedule.options is not None
    if plan.gap is None or plan.gap > schedule.options.gap or schedule.tightened_hours:
        return False
    assert plan.cost_per_h is not None and schedule.cost_per_h is not None
    return plan.cost_per_h - schedule.cost_per_h <= _SAME_COST * abs(schedule.cost_per_h)


def limits_of_run(featured: Solution | None) -> pd.DataFrame | None:
    return limit_equations(featured) if featured and has_limit_equations(featured) else None
