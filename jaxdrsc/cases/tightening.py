"""Where the eigenvalues find an hour unstable under the index `withstand`, ask more of that
hour."""

from dataclasses import replace

import numpy as np

from jaxdrsc.audit.eigenvalues.findings import MEAN
from jaxdrsc.cases.case import Case
from jaxdrsc.cases.solution import Solution
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.progress import Progress
from jaxdrsc.scheduling.plan import Plan, Reason
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.model import Study

_PASSES, _OVERSHOOT, _MOST_GROWTH = 8, 1.002, 1.5
# A pass starts from the last commitment, and gets at least this share of the time limit.
_LEAST_SHARE = 0.1
_UNPROVEN = "its bound is that of the schedule before the eigenvalues tightened some hours"


def _tightens(case: Case, study: Study) -> bool:
    return case.holds_index and study.is_withstand and study.has_modelled_converter


def stable_plan(case: Case, study: Study, options: Options, hint: Plan) -> Plan:
    """For a comparison of costs. Each study needs its own tightening, and not another's."""
    if not _tightens(case, study):
        return case.plan(study, options, hint)
    plan = solve_until_stable(case, replace(study, need_margins=None), options, hint).plan
    return Plan(plan.reason, message=plan.message) if plan.reason is Reason.REJECTED else plan


def solve_until_stable(
    case: Case, study: Study, options: Options, hint: Plan | None = None
) -> Solution:
    """A robust case must be stable at the worst point, and any other at the mean."""
    seconds_left = countdown(options.time_limit)
    first = solution = case.solve(study, options, hint)
    if not _tightens(case, study):
        return solution
    margins, solving_s = np.ones(len(study.profiles.demand_mw)), first.seconds.get("solve", 0.0)
    for _ in range(_PASSES):
        if not len(wanted := _wanted_margins(solution, margins, options.progress)):
            break
        options.progress(f"tightening {np.count_nonzero(wanted > margins)} unstable hour(s)")
        seconds = max(seconds_left(), _LEAST_SHARE * options.time_limit)
        tighter = case.solve_again(
            solution, replace(study, need_margins=wanted), replace(options, time_limit=seconds)
        )
        if tighter.cost_per_h is None:
            break
        solution, margins, solving_s = (
            tighter,
            wanted,
            solving_s + tighter.seconds.get("solve", 0.0),
        )
    if solution is not first:
        solution = replace(
            solution,
            plan=solution.plan.bounded_by(first.plan, options.gap, _UNPROVEN),
            tightened_hours=tuple(np.flatnonzero(margins > 1).tolist()),
            seconds={"solve": solving_s} if solving_s else {},
        )
    if len(_wanted_margins(solution, margins, options.progress)):
        return solution.ended(Reason.REJECTED, "no schedule was found that the eigenvalues accept")
    return solution


def _wanted_margins(solution: Solution, margins: np.ndarray, progress: Progress) -> np.ndarray:
    """Empty if no hour is unstable. An unstable one asks for the index at which it would just be
    stable."""
    study, audit, case = solution.study, solution.audit, solution.method
    if solution.cost_per_h is None or audit is None or not (modes := audit.judge_modes(progress)):
        return np.zeros(0)
    at = None if case.robust else MEAN
    if not (rows := modes.unstable_rows(at)):
        return np.zeros(0)
    index = contingencies(study).least(audit.record.points(study)[rows], case.radius(study)).found
    hours, wanted = audit.record.hour[rows], margins.copy()
    shortfall = 1 / modes.margins(at)[rows].clip(1 / _MOST_GROWTH, 1)
    np.maximum.at(
        wanted, hours, np.maximum(index / study.limit, margins[hours]) * shortfall * _OVERSHOOT
    )
    return wanted
