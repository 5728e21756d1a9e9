"""The search for the least fixed margin that passes the audit."""

import time
from collections.abc import Callable
from dataclasses import replace

from jaxdrsc.cases.solution import Solution
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.model import Study

STEP = 0.005
_FIRST, _MOST = 16, 1024


def least_margin(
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
        found = tried[steps] = solve(variant, replace(options, time_limit=share))
        if found.safe or found.status == "infeasible":
            high = steps
        else:
            low = steps
        steps = 2 * steps if high is None else (low + high) // 2

    passing = [steps for steps, found in tried.items() if found.safe]
    found = tried[min(passing) if passing else max(low, min(tried))]
    if not passing:
        message = found.plan.message or "no margin that was tried passes the audit"
        return replace(found, plan=replace(found.plan, message=message))
    if min(passing) - low > 1:
        message = "the search ran out of time; a smaller margin may pass"
        return replace(found, plan=replace(found.plan, status="time_limit", message=message))
    return found
