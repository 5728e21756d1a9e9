"""The case `exact-joint`: each hour's radius grows until its modes together hold the confidence."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdrsc.audit.worst_distribution import worst_rates
from jaxdrsc.cases.schedule import Schedule
from jaxdrsc.cases.solving import audited
from jaxdrsc.scheduling.horizon import hold_commitment, solve_horizon
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.plan import Operation, Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.relaxation import countdown
from jaxdrsc.study.model import Study
from jaxdrsc.uncertainty.ambiguity import AMBIGUITY_SETS, safety_factor

_PASSES, _WIDENINGS = 20, 30
_SHARE, _LEAST_S = 1 / 4, 10.0
# A schedule exactly on its radius has the allowed rate, to the solvers' precision.
_ON_THE_RADIUS = 1e-5
_GRACE_S = 5.0
_OVERSHOOT, _MOST_GROWTH = 1.002, 2.0
_UNFINISHED = "the time ended before an optimum was proven for radii that hold the joint rate"
_UNMET = "the time ended before every hour held the joint rate; raise the time limit"
Rates = Callable[[Operation], np.ndarray]


def solve_jointly(study: Study, name: str, options: Options) -> Schedule:
    """Commit, then widen the radii with that commitment held, and commit again."""
    seconds_left = countdown(options.time_limit)
    radii = np.full(len(study.profiles.demand_mw), safety_factor(study))
    hint: Plan | None = None
    rates_of = _remembered_rates(study, options)
    best: tuple[Plan, np.ndarray] | None = None

    def result(plan: Plan, radii: np.ndarray) -> Schedule:
        found = audited(study, name, plan, ExactConstraint(study, radii), None, options.progress)
        return replace(found, radii=radii)

    for _ in range(_PASSES):
        share = max(_SHARE * options.time_limit, _LEAST_S)
        seconds = max(share if seconds_left() > 1.5 * share else 0.8 * seconds_left(), 1e-3)
        limited = replace(options, time_limit=seconds)
        plan = solve_horizon(study, ExactConstraint(study, radii), limited, hint)
        hint = plan if plan.operation else hint
        if plan.cost_per_h is None:
            break
        held, radii = _widen_until_held(study, plan, radii, rates_of, seconds_left)
        if (
            held is plan
            and plan.status == "optimal"
            and not (best and _cost(best[0]) < _cost(plan) * (1 - 1e-6))
        ):
            return result(plan, radii)
        if held and (best is None or _cost(held) < _cost(best[0])):
            best = replace(held, bound_per_h=plan.bound_per_h, gap=_gap(held, plan)), radii
        if (held is plan and plan.status == "optimal") or seconds_left() < options.time_limit / 10:
            break
    if best:
        return result(replace(best[0], status="time_limit", message=_UNFINISHED), best[1])
    return result(plan if plan.cost_per_h is None else Plan("time_limit", message=_UNMET), radii)


def _widen_until_held(
    study: Study, plan: Plan, radii: np.ndarray, rates_of: Rates, seconds_left: Callable[[], float]
) -> tuple[Plan | None, np.ndarray]:
    """A dispatch of this commitment that holds the rate in every hour, if one is reached."""
    for _ in range(_WIDENINGS):
        wider = _wider(study, plan, radii, rates_of)
        if (wider == radii).all():
            return plan, radii
        radii = wider
        if study.settings.schedule.window_h or seconds_left() < -_GRACE_S:
            break
        plan = hold_commitment(study, ExactConstraint(study, radii), plan)
        if plan.cost_per_h is None:
            break
    return None, radii


def _wider(study: Study, plan: Plan, radii: np.ndarray, rates_of: Rates) -> np.ndarray:
    """An hour that fails m times too often gets the radius of a risk m times smaller."""
    run = plan.operation
    assert run is not None
    rates = np.zeros(len(radii))
    np.maximum.at(rates, run.tree.hour, rates_of(run))
    allowed = 1 - study.settings.stability.confidence
    radius_of = AMBIGUITY_SETS[study.settings.uncertainty.ambiguity]
    wider = radii.copy()
    for hour in np.flatnonzero(rates > allowed * (1 + _ON_THE_RADIUS)):
        growth = radius_of(1 - allowed**2 / rates[hour]) / max(safety_factor(study), 0.1)
        wider[hour] = max(radii[hour], 0.1) * np.clip(growth, 1, _MOST_GROWTH) * _OVERSHOOT
    return wider


def _remembered_rates(study: Study, options: Options) -> Rates:
    """Each node's worst rate. Most hours stay as they were from one dispatch to the next."""
    known: dict[bytes, float] = {}

    def rates_of(run: Operation) -> np.ndarray:
        online, power_mw = run.online[:, study.is_source], run.power_mw[:, study.is_farm].clip(0)
        keys = [row.tobytes() for row in np.hstack([online, power_mw]).round(7)]
        if new := [row for row, key in enumerate(keys) if key not in known]:
            rates = worst_rates(study, online[new].astype(float), power_mw[new], options.progress)
            known.update(zip([keys[row] for row in new], rates, strict=True))
        return np.array([known[key] for key in keys])

    return rates_of


def _cost(plan: Plan) -> float:
    return np.inf if plan.cost_per_h is None else plan.cost_per_h


def _gap(held: Plan, searched: Plan) -> float | None:
    """Wider radii only raise the optimum, so the search's bound still holds."""
    if held is searched or searched.bound_per_h is None:
        return searched.gap
    return max(_cost(held) - searched.bound_per_h, 0.0) / (abs(_cost(held)) or 1.0)
