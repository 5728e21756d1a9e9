"""The limit equations of one schedule."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdrsc.limits.selection import selected
from jaxdrsc.limits.table import limit_table
from jaxdrsc.limits.trial import cuts_at, try_limits
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.schedules.pricing import Pricing
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.model.inequalities import together
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.study.errors import StudyError

MARGIN = 1e-4
# Up to so many statuses a study is solved again under its limits, or has its relaxation solved.
_MOST_SOLVED = 500
_MOST_RELAXED = 2500
# Confirming is a courtesy of the report, so it gets few passes and little time.
_PASSES = 12
SECONDS = 20.0
_SECONDS_A_PASS = 5.0
# The limits keep the optimum if the schedule under them costs at most this fraction more.
_SAME_COST = 1e-3


def has_limit_equations(schedule: Schedule) -> bool:
    study = schedule.study
    is_linear = study.has_network and study.is_coupled and schedule.method.holds_index
    return is_linear and schedule.cost_per_h is not None


def limit_equations(schedule: Schedule) -> pd.DataFrame:
    """The rows of limits.csv: the cuts of the true index that bind at this schedule.

    `attrs["confirmed"]` says whether a schedule made under them alone is proven stable, and
    costs no more.
    """
    if not isinstance(schedule, Schedule) or not has_limit_equations(schedule):
        raise StudyError(
            "limit equations need a whole schedule of a case that holds gSCR or the index "
            "withstand, such as exact"
        )
    return derived_limits(schedule, schedule.pricing(), np.inf)


def derived_limits(schedule: Schedule, pricing: Pricing, seconds: float) -> pd.DataFrame:
    """With too little time they are valid cuts still, but not confirmed."""
    study, record, confirmed = schedule.study, schedule.record, False
    radius, plan = schedule.method.radius(study), study.settings.schedule
    statuses, seconds_left = len(study.switchable) * len(record), countdown(seconds)
    candidates = pricing(seconds=seconds_left()).binding
    if pricing().failed:
        candidates = cuts_at(study, record, np.arange(len(record)), radius)
    elif statuses <= _MOST_RELAXED or not len(candidates.bound):
        relaxed = pricing(is_held=False, seconds=seconds_left())
        candidates = together([candidates, relaxed.binding])
    rows = selected(candidates, MARGIN)
    if statuses <= _MOST_SOLVED and not (plan.ac or plan.window_h) and seconds_left() > 0:
        # An unsafe rival may be cheaper by less than the run's gap, and another solver finds it.
        options = replace(schedule.options, gap=schedule.options.gap / 100, time_limit=SECONDS)
        options = options.started().within(seconds_left())
        for _ in range(_PASSES):
            trial = try_limits(study, rows, radius, options.within(_SECONDS_A_PASS), schedule.plan)
            if trial.plan.record is None or not trial.is_unsafe.any():
                confirmed = _keeps_optimum(schedule, trial.plan)
                break
            broken = cuts_at(study, trial.plan.record, trial.is_unsafe, radius)
            rows = selected(candidates := together([candidates, broken]), MARGIN)
            if options.budget.left() <= 0:
                break
    table = limit_table(study, rows, schedule.case)
    table.attrs["confirmed"] = confirmed
    return table


def _keeps_optimum(schedule: Schedule, plan: Plan) -> bool:
    """Hours that eigenvalues tightened need more than the limits say."""
    if plan.gap is None or plan.gap > schedule.options.gap or schedule.tightened_hours:
        return False
    assert plan.cost_per_h is not None and schedule.cost_per_h is not None
    return plan.cost_per_h - schedule.cost_per_h <= _SAME_COST * abs(schedule.cost_per_h)
