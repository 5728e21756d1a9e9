"""Refinement: teach the surrogate the points where the solver exploited it, and solve again."""

import time
from dataclasses import replace

import numpy as np

from jaxdrsc.audit.verdict import within_confidence
from jaxdrsc.cases.catalogue import CASES
from jaxdrsc.cases.schedule import Schedule
from jaxdrsc.cases.solving import audited
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import RegressionError
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.surrogate.lessons import lessons

_ROUNDS = 60
_LOOSE_GAP = 5e-3
_LEAST_S = 5.0


def wants_refinement(study: Study) -> bool:
    """By default, where the training set is only a sample or the settings were left open."""
    given = study.settings.surrogate
    return (given.levels is None or given.nu is None) if given.refine is None else given.refine


def solve_refined(study: Study, case: str, surrogate: Surrogate, options: Options) -> Schedule:
    """The first optimum that the true index accepts, or else the best accepted on the way."""
    deadline = time.monotonic() + options.time_limit
    accepted: list[Schedule] = []
    plan, final, overhead, refits = None, False, 0.0, 0
    message = "refinement ended before a proven optimum passed the true index"
    for _ in range(_ROUNDS):
        began = time.monotonic()
        constraint = CASES[case].constraint(study, surrogate)
        overhead = max(time.monotonic() - began, overhead / 2)
        plan = _solve(study, constraint, options, deadline - overhead * (not final), final, plan)
        found = replace(audited(study, case, plan, constraint, surrogate), refinements=refits)
        if plan.cost_per_h is None or (run := plan.operation) is None:
            break
        rejected = _rejected(found)
        options.progress(f"refit {refits}: cost {plan.cost_per_h:,.0f}, {rejected.sum()} rejected")
        if not rejected.any():
            if plan.status == "optimal" and (final or (plan.gap or 0.0) <= options.gap):
                return found
            accepted.insert(0, found)
        if time.monotonic() > deadline - overhead or (final and not rejected.any()):
            break
        if not (final := not rejected.any()):
            online = run.online[rejected][:, study.is_source].astype(float)
            try:
                surrogate = surrogate.refined(*lessons(surrogate, online, run.wind[rejected]))
            except RegressionError as error:
                message += f", because {error}"
                break
            refits += 1
    found = min(accepted, key=lambda schedule: schedule.cost_per_h or 0.0, default=found)
    if found.cost_per_h is None:
        return found
    return replace(found, plan=replace(found.plan, status="time_limit", message=message))


def _solve(
    study: Study,
    constraint: Stability,
    options: Options,
    deadline: float,
    final: bool,
    hint: Plan | None,
) -> Plan:
    """Until a schedule has passed, a loose gap and a part of the time will do."""
    left = max(deadline - time.monotonic(), 1e-3)
    if final:
        return solve_horizon(study, constraint, replace(options, time_limit=left), hint)
    share = 1 / 2 if study.settings.schedule.window_h else 1 / 6
    seconds, gap = min(left, max(share * left, _LEAST_S)), max(options.gap, _LOOSE_GAP)
    plan = solve_horizon(study, constraint, replace(options, gap=gap, time_limit=seconds), hint)
    if plan.cost_per_h is None and plan.status == "time_limit" and seconds < left:
        return solve_horizon(
            study, constraint, replace(options, gap=gap, time_limit=left - seconds)
        )
    return plan


def _rejected(found: Schedule) -> np.ndarray:
    """A robust case must meet its confidence at each node; another, the limit at the mean."""
    assert found.audit is not None
    if found.promises_confidence:
        return ~within_confidence(found.study, found.audit.spread.violation_rate)
    return found.audit.spread.nominal < found.study.limit
