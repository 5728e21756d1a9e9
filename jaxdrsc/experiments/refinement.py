"""Refinement: teach the surrogate the points where the solver exploited it, and solve again."""

import time
from dataclasses import replace

import numpy as np

from jaxdrsc.audit.verdict import within_confidence
from jaxdrsc.experiments.cases import CASES
from jaxdrsc.experiments.solving import audited
from jaxdrsc.report.results import Schedule
from jaxdrsc.scheduling.horizon import hold_commitment, solve_horizon
from jaxdrsc.scheduling.ledger import relative_gap
from jaxdrsc.scheduling.options import Options
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import RegressionError
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.surrogate.training import boundary_scale

_ROUNDS = 60
_LOOSE_GAP = 3e-3
_BLOCK = 64


def wants_refinement(study: Study) -> bool:
    """By default, where the training set is only a sample or the settings were left open."""
    given = study.settings.surrogate
    return (given.levels is None or given.nu is None) if given.refine is None else given.refine


def solve_refined(study: Study, case: str, surrogate: Surrogate, options: Options) -> Schedule:
    """The first schedule that the true index accepts, or else the best accepted on the way.

    Early rounds use a loose gap, since their schedules are thrown away.
    """
    deadline = time.monotonic() + options.time_limit
    loose, reserve = True, 0.0
    last: Schedule | None = None
    best: Schedule | None = None
    for rounds in range(_ROUNDS):
        began = time.monotonic()
        constraint = CASES[case].constraint(study, surrogate)
        held = None
        if last and not study.settings.schedule.window_h:
            plan = hold_commitment(study, constraint, last.plan)
            held = audited(study, case, plan, constraint, surrogate)
        reserve = max(time.monotonic() - began, reserve / 2)
        left = max(deadline - time.monotonic() - reserve, 1e-3)
        share = 1.0 if study.settings.schedule.window_h else 1 / 8 if loose else 1 / 2
        gap = max(options.gap, _LOOSE_GAP * loose)
        trial = replace(options, gap=gap, time_limit=min(left, max(share * left, 5.0)))
        plan = solve_horizon(study, constraint, trial, last.plan if last else None)
        if plan.cost_per_h is None and plan.status == "time_limit" and trial.time_limit < left:
            plan = solve_horizon(
                study, constraint, replace(trial, time_limit=left - trial.time_limit)
            )
        last = replace(audited(study, case, plan, constraint, surrogate), refinements=rounds)
        if last.cost_per_h is None:
            break
        rejected = _rejected(last)
        options.progress(
            f"refinement {rounds}: cost {last.cost_per_h:,.0f}, {rejected.sum()} hours rejected"
        )
        within_gap = plan.status == "optimal" and (
            gap == options.gap or (plan.gap or 0) <= options.gap
        )
        if within_gap and not rejected.any():
            return last
        for found in (last, held):
            if found and found.cost_per_h is not None and not _rejected(found).any():
                best = _cheaper(best, _unproven(found, last))
        if deadline - time.monotonic() <= reserve and (best or left <= 1e-3):
            break
        loose = bool(rejected.any())
        if loose:
            try:
                surrogate = surrogate.refined(*_lessons(last, surrogate, rejected))
            except RegressionError as error:
                options.progress(f"refinement stopped: {error}")
                break
    if best or last is None:
        return best  # type: ignore[return-value]
    return last if last.cost_per_h is None else _unproven(last, last)


def _rejected(found: Schedule) -> np.ndarray:
    """A robust case must meet its confidence at each node; another, the limit at the mean."""
    assert found.audit is not None
    if found.promises_confidence:
        return ~within_confidence(found.study, found.audit.spread.violation_rate)
    return found.audit.spread.nominal < found.study.limit


def _lessons(
    found: Schedule, surrogate: Surrogate, rejected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each rejected point, and the point on the same ray of wind where the limit truly lies."""
    study, run = found.study, found.plan.operation
    assert run is not None
    online, wind = run.online[rejected][:, study.is_source].astype(float), run.wind[rejected]
    rays = wind / wind.max(axis=1, keepdims=True).clip(1e-12)
    rows = np.arange(-(-len(online) // _BLOCK) * _BLOCK) % len(online)  # one compiled shape
    index = surrogate.problem.labeller.index
    scale = boundary_scale(study, index, online[rows], rays[None, rows])[0, : len(online)]
    points = np.vstack([np.hstack([online, w]) for w in (wind, scale.clip(0, 1)[:, None] * rays)])
    online, wind = np.split(np.unique(points.round(12), axis=0), [len(study.sources)], axis=1)
    return online, wind.clip(1e-6)


def _unproven(found: Schedule, solved: Schedule) -> Schedule:
    """`found`, with its gap to the bound that `solved` has under the same surrogate."""
    plan, bound = found.plan, solved.plan.bound_per_h
    gap = plan.gap if bound is None else relative_gap(plan.cost_per_h or 0.0, bound)
    message = "refinement ended before the optimum of a surrogate passed the true index"
    plan = replace(plan, status="time_limit", gap=gap, bound_per_h=bound, message=message)
    return replace(found, plan=plan, refinements=solved.refinements)


def _cheaper(best: Schedule | None, found: Schedule) -> Schedule:
    return min(filter(None, (found, best)), key=lambda schedule: schedule.cost_per_h or 0.0)
