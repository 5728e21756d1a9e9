"""The search for the least fixed margin that passes the audit."""

import time
from dataclasses import replace

from jaxdrsc.cases.fitted.case import MarginCase
from jaxdrsc.cases.terms import Terms
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.loop import Loop
from jaxdrsc.surrogate.probes import index_size

# Margins are whole numbers of this share of the index's size. The search begins at 8% of that, and
# gives up beyond 512%.
STEP = 0.005
_FIRST = 16
_MOST = 1024
# After this many trials that proved nothing, others are unlikely to do better.
_MOST_UNKNOWN = 4
# A search that ended in one of these ways would find no schedule under a larger margin either.
_TOO_LARGE = (
    Reason.INFEASIBLE,
    Reason.WINDOW_INFEASIBLE,
    Reason.PIECES_INFEASIBLE,
    Reason.AC_NOT_FOUND,
)


def least_margin(case: MarginCase, first: Terms, options: Options, hint: Plan | None) -> Schedule:
    """Double, then bisect. The margin found passes, and one step less fails.

    Violations need not fall steadily with the margin, so a smaller one could pass by chance.
    A trial whose solver fails or runs out of time moves neither end, and is stepped around.
    """
    options, began, pieces = options.started(), time.monotonic(), first.pieces
    step = STEP * index_size(first.study) / case.unit(first.study)
    tried: dict[int, Schedule] = {}
    unknown: list[int] = []
    low, high, solve_s = -1, _MOST + 1, 0.0
    while len(unknown) < _MOST_UNKNOWN and (steps := _next(low, high, tried)) is not None:
        if tried and options.budget.left() <= 0:
            break
        options.progress(f"trying a margin of {100 * steps * step:.3g}%")
        study = first.study.with_settings({"stability.margin": float(f"{steps * step:.12g}")})
        terms = replace(first, study=study, pieces=None if first.fit else pieces)
        loop = Loop(case, terms, options.within(options.budget.left() / 3))
        schedule = loop.run(hint)
        pieces, solve_s = loop.terms.pieces, time.monotonic() - began
        schedule = tried[steps] = schedule.audited(options.progress)
        if schedule.safe or schedule.reason in _TOO_LARGE:
            high = steps
        elif schedule.cost_per_h is not None and schedule.reason != Reason.SOLVER_FAILED:
            low = steps
        else:
            unknown.append(steps)

    passing = [steps for steps, schedule in tried.items() if schedule.safe]
    chosen = min(passing, default=low if low >= 0 else min(tried))
    schedule = replace(tried[chosen], options=options.detached(), seconds={"solve": solve_s})
    if not passing:
        if schedule.cost_per_h is not None:
            return schedule.ended(Reason.REJECTED, "no margin that was tried passes the audit")
        if schedule.status == "infeasible" and chosen > 0:
            return schedule.ended(Reason.TIME_LIMIT, "the search ended before a smaller margin")
        return schedule
    # A trial that was cut short may have failed where its optimum would pass.
    doubtful = [tried[n] for n in (low, *unknown) if low <= n < chosen and n in tried]
    if unfinished := [one for one in doubtful if not one.plan.is_finished]:
        percent = 100 * (unfinished[0].margin or 0.0)
        message = f"a smaller margin may pass: the trial of {percent:.3g}% did not finish"
        return schedule.ended(_unproven(unfinished[0].plan), message)
    if chosen - low > 1:
        return schedule.ended(Reason.TIME_LIMIT, "the search was cut short; a smaller one may pass")
    return schedule


def _next(low: int, high: int, tried: dict[int, Schedule]) -> int | None:
    """Double until a margin is large enough, and then take the untried one nearest the middle."""
    if high > _MOST:
        doubled = 2 * max(tried) if tried else _FIRST
        return doubled if doubled <= _MOST else None
    untried = (steps for steps in range(low + 1, high) if steps not in tried)
    return min(untried, key=lambda steps: abs(steps - (low + high) // 2), default=None)


def _unproven(plan: Plan) -> Reason:
    """The ending of a trial, as that of a search which has a safe schedule."""
    is_telling = plan.reason in (Reason.TIME_LIMIT, Reason.SOLVER_FAILED, Reason.STALLED)
    return plan.reason if is_telling else Reason.LOOSE_BOUND
