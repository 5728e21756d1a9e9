"""The case `margin`, and the search for the least fixed margin that passes the audit."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.solution import Solution
from jaxdrsc.scheduling.plan import Plan, Reason
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study

STEP = 0.005
_FIRST, _MOST = 16, 1024


@dataclass(frozen=True)
class MarginCase(FittedCase):
    def require(self, study: Study) -> None:
        super().require(study)
        if study.limit == 0:
            raise StudyError("case 'margin' is a fraction of stability.limit, which is 0")

    def limit(self, study: Study) -> float:
        if (margin := study.settings.stability.margin) is None:
            raise StudyError("the cone of the case margin needs stability.margin, or its schedule")
        return study.limit + abs(study.limit) * margin

    def solve(self, study: Study, options: Options, hint: Plan | None = None) -> Solution:
        solve = self.solver(study, options.progress, hint)
        is_given = study.settings.stability.margin is not None
        solution = solve(study, options) if is_given else _least_margin(study, solve, options)
        return replace(solution, margin=solution.study.settings.stability.margin)


def _least_margin(
    study: Study, solve: Callable[[Study, Options], Solution], options: Options
) -> Solution:
    """Double, then bisect, in steps of half a percent.

    The margin found passes and one step less fails. Violations need not fall steadily with
    the margin, so a smaller one could pass by chance.
    """
    deadline = time.monotonic() + options.time_limit
    tried: dict[int, Solution] = {}
    low, high, steps = -1, None, _FIRST
    while (high is None or high - low > 1) and steps <= _MOST:
        if tried and time.monotonic() >= deadline:
            break
        options.progress(f"trying a margin of {steps * STEP:.1%}")
        share = max(deadline - time.monotonic(), 1e-3) / 3
        variant = study.with_settings({"stability.margin": round(steps * STEP, 6)})
        solution = tried[steps] = solve(variant, replace(options, time_limit=share))
        if solution.safe or solution.status == "infeasible":
            high = steps
        else:
            low = steps
        steps = 2 * steps if high is None else (low + high) // 2

    passing = [steps for steps, solution in tried.items() if solution.safe]
    solution = tried[min(passing) if passing else max(low, min(tried))]
    if all("solve" in one.seconds for one in tried.values()):
        solution = replace(
            solution, seconds={"solve": sum(one.seconds["solve"] for one in tried.values())}
        )
    if not passing and solution.cost_per_h is None:
        return solution
    if not passing:
        message = solution.plan.message or "no margin that was tried passes the audit"
        return solution.ended(Reason.REJECTED, message)
    if min(passing) - low > 1:
        message = "the search ran out of time; a smaller margin may pass"
        return solution.ended(Reason.TIME_LIMIT, message)
    return solution
