"""The case `exact-joint`: each hour's radius grows until its modes together hold the confidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.distribution.worst import worst_rates
from jaxdrsc.cases.case import Case
from jaxdrsc.cases.exact import ExactCase
from jaxdrsc.cases.solution import Solution, audited, record_of
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.horizon import hold_commitment, solve_horizon
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.plan import Operation, Plan, Reason
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.ambiguity import AMBIGUITY_SETS, safety_factor
from jaxdrsc.study.model import Study

_PASSES, _WIDENINGS, _NARROWINGS = 20, 30, 4
_SHARE, _AC_SHARE, _LEAST_S, _GRACE_S = 1 / 3, 0.6, 10.0, 5.0
# A schedule exactly on its radius has the allowed rate, to the solvers' precision.
_ON_THE_RADIUS = 1e-5
_NEAR_ENOUGH = 0.97
_OVERSHOOT, _HASTY_OVERSHOOT, _MOST_GROWTH = 1.002, 1.04, 2.0
_UNPROVEN = (
    "it holds the joint rate, but is not proven cheapest: its bound is that of the case exact"
)
_UNMET = "no schedule was found that holds the joint rate in every hour; more time may find one"
Rates = Callable[[Operation], np.ndarray]


class Held(NamedTuple):
    """A plan that holds the joint rate, and the radius of each hour."""

    plan: Plan
    radii: np.ndarray


@dataclass(frozen=True)
class JointCase(ExactCase):
    def constraint_under(self, solution: Solution, variant: Study) -> Stability:
        assert solution.radii is not None
        return ExactConstraint(variant, solution.radii)

    def solve(self, study: Study, options: Options, hint: Plan | None = None) -> Solution:
        radii = np.full(len(study.profiles.demand_mw), safety_factor(study))
        return _solve_jointly(study, self, options, hint, radii)

    def solve_again(self, earlier: Solution, stricter: Study, options: Options) -> Solution:
        assert earlier.radii is not None
        return _solve_jointly(stricter, self, options, earlier.plan, earlier.radii)


def _solve_jointly(
    study: Study, case: Case, options: Options, hint: Plan | None, radii: np.ndarray
) -> Solution:
    """Commit, then set the radii with that commitment held, and commit again.

    Other radii could suit another commitment, so only the first pass, at k_η, gives a bound: a
    failure nearer than that is too likely by itself.
    """
    seconds_left, rates_of = countdown(options.time_limit), _remembered_rates(study, options)
    plans: list[Plan] = []
    held: list[Held] = []
    while len(plans) < _PASSES and not (plans and seconds_left() < options.time_limit / 10):
        share = max(
            (_AC_SHARE if study.settings.schedule.ac else _SHARE) * options.time_limit, _LEAST_S
        )
        seconds = max(share if seconds_left() > 1.5 * share else 0.8 * seconds_left(), 1e-3)
        hint = plans[-1] if plans else hint
        plans.append(
            solve_horizon(
                study, ExactConstraint(study, radii), replace(options, time_limit=seconds), hint
            )
        )
        if plans[-1].cost_per_h is None:
            break
        found, radii = _set_radii(study, plans[-1], radii, rates_of, seconds_left, bool(held))
        is_idle = bool(held) and all(
            _cost(new.plan) >= min(_cost(old.plan) for old in held) * (1 - 1e-6) for new in found
        )
        # The same commitment would only get the same radii again.
        is_idle |= bool(found and plans[1:]) and _same_commitment(*plans[-2:])
        held += found
        if plans[-1].reason != Reason.TIME_LIMIT and (
            is_idle or (found and found[0].plan is plans[0])
        ):
            break
    if held:
        best, radii = min(held, key=lambda one: _cost(one.plan))
        plan = best if best is plans[0] else best.bounded_by(plans[0], options.gap, _UNPROVEN)
    else:
        plan = plans[0] if plans[0].cost_per_h is None else Plan(Reason.REJECTED, message=_UNMET)
    schedule = audited(study, case, plan, ExactConstraint(study, radii), options)
    return replace(schedule, radii=radii)


def _set_radii(
    study: Study,
    plan: Plan,
    radii: np.ndarray,
    rates_of: Rates,
    seconds_left: Callable[[], float],
    has_one: bool,
) -> tuple[list[Held], np.ndarray]:
    """The dispatches of this commitment that hold the rate in every hour, and the last radii.

    Unless the search `has_one` already, it goes on past its time until there is such a dispatch.
    """
    allowed, held = 1 - study.settings.stability.confidence, []
    is_rolling = study.settings.schedule.window_h is not None
    for step in range(_WIDENINGS):
        run, rates = plan.operation, np.zeros(len(radii))
        assert run is not None
        np.maximum.at(rates, run.tree.hour, rates_of(run))
        if not (too_narrow := rates > allowed * (1 + _ON_THE_RADIUS)).any():
            held.append(Held(plan, radii))
        binds = np.isin(np.arange(len(radii)), run.tree.hour[run.stability_price > 0])
        too_wide = binds & (rates < _NEAR_ENOUGH * allowed) & (radii > safety_factor(study))
        moved, overshoot = (
            too_narrow | (too_wide & (step < _NARROWINGS) & (not is_rolling)),
            _OVERSHOOT,
        )
        # An AC dispatch is slow and shifts every hour a little, so one wide step must do.
        if study.settings.schedule.ac or seconds_left() < 0:
            moved, overshoot = too_narrow.any() & (rates > _NEAR_ENOUGH * allowed), _HASTY_OVERSHOOT
        if not moved.any():
            break
        radii = radii.copy()
        hours = zip(radii[moved], rates[moved], strict=True)
        radii[moved] = [_next_radius(study, *hour, overshoot) for hour in hours]
        if is_rolling or ((has_one or held) and seconds_left() < -_GRACE_S):
            break
        plan = hold_commitment(study, ExactConstraint(study, radii), run)
        if plan.cost_per_h is None:
            break
    return held, radii


def _next_radius(study: Study, radius: float, rate: float, overshoot: float) -> float:
    """An hour that fails m times too often gets the radius of a risk m times smaller."""
    allowed, least = 1 - study.settings.stability.confidence, safety_factor(study)
    risk = min(allowed**2 / max(rate, 1e-300), max(allowed, 0.4))
    growth = AMBIGUITY_SETS[study.settings.uncertainty.ambiguity](1 - risk) / max(least, 0.1)
    if rate > allowed:
        return max(radius, 0.1) * float(np.clip(growth, 1, _MOST_GROWTH)) * overshoot
    return max(radius * growth * overshoot, least)


def _remembered_rates(study: Study, options: Options) -> Rates:
    """Each node's worst rate. Most hours stay as they were from one dispatch to the next."""
    known: dict[bytes, float] = {}

    def rates_of(run: Operation) -> np.ndarray:
        points = record_of(run).points(study)
        keys = [row.tobytes() for row in points.table.round(7)]
        if new := [row for row, key in enumerate(keys) if key not in known]:
            rates = worst_rates(study, points[new], options.progress)
            known.update(zip([keys[row] for row in new], rates, strict=True))
        return np.array([known[key] for key in keys])

    return rates_of


def _same_commitment(one: Plan, other: Plan) -> bool:
    assert one.operation and other.operation
    return np.array_equal(one.operation.online, other.operation.online)


def _cost(plan: Plan) -> float:
    return np.inf if plan.cost_per_h is None else plan.cost_per_h
