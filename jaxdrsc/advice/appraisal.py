"""What security and each rule cost, and what a condenser or a retuned gain would save, each by
solving again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.advice.condensers import (
    Site,
    needs_relaxed_worth,
    ranked_sites,
    with_condenser,
    with_condenser_online,
)
from jaxdrsc.advice.gains import GainAdvice, advise_on_gains
from jaxdrsc.cases.catalogue import exact_twin
from jaxdrsc.schedules.pricing import Pricing
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.solving.solve import solve
from jaxdrsc.study.checks.security import WITHOUT_SECURITY
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study

# Each variant gets three times what the case itself took, within these seconds.
_LEAST_S = 5.0
_MOST_S = 30.0


class Premium(NamedTuple):
    """What a `requirement` adds to the cost, give or take `within_per_h`."""

    requirement: str
    cost_per_h: float
    within_per_h: float


@dataclass(frozen=True, eq=False)
class Appraisal:
    """The sites are ranked for `case`, and what was solved again was `solved_case`.

    `worth` is that of one more MVA at each node and bus, with the commitment held, and
    `relaxed_worth` in the relaxation. Unless it `is_priced`, one of them is blank.
    """

    case: str
    solved_case: str
    premiums: tuple[Premium, ...]
    sites: tuple[Site, ...]
    gains: tuple[GainAdvice, ...]
    notes: tuple[str, ...]
    worth: np.ndarray | None
    relaxed_worth: np.ndarray | None
    is_priced: bool


def appraise(
    schedule: Schedule,
    others: Mapping[str, Schedule],
    pricing: Pricing,
    options: Options,
) -> Appraisal:
    """With gSCR an exact case is solved again, since a fit's error would blur the differences."""
    # Each variant needs its own tightening, and not that of the schedule.
    study = (
        replace(schedule.study, need_margins=None) if schedule.tightened_hours else schedule.study
    )
    case, given = exact_twin(schedule.method, study), study.settings.strength
    usual_s = float(np.clip(3 * schedule.seconds["solve"], _LEAST_S, _MOST_S))
    seconds = min(schedule.options.time_limit, usual_s)

    notes: list[str] = []
    # Gains, premiums and sites are solved for in turn, and each leaves the later ones their share.
    kept_s = 0.0

    def seconds_left() -> float:
        return options.budget.left() - kept_s

    def solved(variant: Callable[[], Study], hint: Plan, label: str) -> Plan:
        if seconds_left() < min(seconds, _LEAST_S):
            notes.append(f"there was no time to solve {case.name} {label}; raise the advice time")
            return Plan(Reason.TIME_LIMIT)
        limited = options.labelled(f"{case.name} {label}").within(min(seconds, seconds_left()))
        try:
            plan = solve(variant(), case, limited, hint).plan
            return plan if plan.outcome != "unknown" else Plan(plan.reason, message=plan.message)
        except StudyError as error:  # a variant that is refused must not cost the run its results
            notes.append(f"{case.name} {label} could not be solved: {error}")
            return Plan(Reason.REFUSED, message=str(error))

    @cache
    def baseline() -> Plan:
        is_solved = case.name in others
        return (
            others[case.name].plan
            if is_solved
            else solved(lambda: study, schedule.plan, "as it is")
        )

    def saving(
        variant: Callable[[], Study], label: str, hinted: Callable[[Plan], Plan] = lambda plan: plan
    ) -> tuple[float, float]:
        if baseline().cost_per_h is None:
            return np.nan, np.nan
        return _difference(baseline(), solved(variant, hinted(baseline()), label))

    def saving_with(change: dict[str, Any], label: str) -> tuple[float, float]:
        return saving(partial(study.with_settings, change), label)

    sites, worth, relaxed = list[Site](), None, None
    if study.has_network and study.is_coupled:
        options.progress("valuing strength at each bus")
        worth = pricing(seconds=seconds_left()).strength
        if needs_relaxed_worth(schedule, worth):
            relaxed = pricing(is_held=False, seconds=seconds_left()).strength
        sites = ranked_sites(schedule, worth, relaxed)
    lifted, confirmed = _requirements(schedule), sites[: given.confirm * bool(given.condenser_mva)]
    has_gains = study.is_withstand and study.has_modelled_converter
    share_s = seconds_left() / max(has_gains + bool(lifted) + bool(confirmed), 1)
    kept_s = share_s * (bool(lifted) + bool(confirmed))
    gains = advise_on_gains(schedule, saving_with)
    kept_s = share_s * bool(confirmed)
    premiums = [
        Premium(name, *saving_with(change, f"without {name}")) for name, change in lifted.items()
    ]
    kept_s = 0.0
    for i, site in enumerate(confirmed):
        variant, label = (
            partial(with_condenser, study, site.bus),
            f"with a condenser at bus {site.bus}",
        )
        saved, within = saving(variant, label, partial(with_condenser_online, study))
        sites[i] = site._replace(saving_per_h=saved, within_per_h=within)
    advice = tuple(premiums), tuple(sites), tuple(gains), tuple(notes)
    return Appraisal(schedule.case, case.name, *advice, worth, relaxed, not pricing.has_failed)


def _requirements(schedule: Schedule) -> dict[str, dict[str, Any]]:
    """Each with the settings that lift it. The case `none` does not hold the security limit."""
    study = schedule.study
    rules = {rule: {f"rules.{rule}": None} for rule in study.settings.rules.in_force}
    is_secured = study.outages and schedule.method.holds_index
    return {"security": WITHOUT_SECURITY, **rules} if is_secured else rules


def _difference(dearer: Plan, cheaper: Plan) -> tuple[float, float]:
    """Each cost may lie above its optimum by its gap, so the difference is known to the larger."""
    if dearer.cost_per_h is None or cheaper.cost_per_h is None:
        return np.nan, np.nan
    if any(plan.record and plan.record.v_pu is not None for plan in (dearer, cheaper)):
        return dearer.cost_per_h - cheaper.cost_per_h, np.nan  # an AC schedule has no bound
    gaps = [abs(plan.cost_per_h or 0.0) * (plan.gap or 0.0) for plan in (dearer, cheaper)]
    return dearer.cost_per_h - cheaper.cost_per_h, max(gaps)
