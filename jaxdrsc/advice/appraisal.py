"""What security and each rule cost, and what a condenser or a retuned gain would save, each by
solving again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.advice.condensers import Site, ranked_sites, with_condenser, with_condenser_online
from jaxdrsc.advice.gains import GainAdvice, advise_on_gains
from jaxdrsc.cases.catalogue import exact_twin
from jaxdrsc.cases.solution import Solution
from jaxdrsc.cases.tightening import stable_plan
from jaxdrsc.scheduling.held.marginals import MOST_NODES, SECONDS
from jaxdrsc.scheduling.plan import Plan, Reason
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study

_LEAST_S, _MOST_S = 5.0, 30.0


class Premium(NamedTuple):
    """What a `requirement` adds to the cost, give or take `within_per_h`."""

    requirement: str
    cost_per_h: float
    within_per_h: float


@dataclass(frozen=True)
class Appraisal:
    """The sites are ranked for `case`, and what was solved again was `solved_case`."""

    case: str
    solved_case: str
    premiums: tuple[Premium, ...]
    sites: tuple[Site, ...]
    gains: tuple[GainAdvice, ...]
    notes: tuple[str, ...]


def appraise(
    solution: Solution,
    others: Mapping[str, Solution],
    options: Options,
    seconds_left: Callable[[], float],
) -> Appraisal:
    """With gSCR an exact case is solved again, since a fit's error would blur the differences."""
    study, case, given = (
        solution.study,
        exact_twin(solution.method, solution.study),
        solution.study.settings.strength,
    )
    seconds = min(
        options.time_limit, float(np.clip(3 * solution.seconds["solve"], _LEAST_S, _MOST_S))
    )

    notes: list[str] = []

    def solved(variant: Study, hint: Plan, label: str) -> Plan:
        def progress(text: str) -> None:
            options.progress(f"{case.name} {label}: {text}")

        if (left := seconds_left()) < min(seconds, _LEAST_S):
            notes.append(f"there was no time to solve {case.name} {label}; raise the advice time")
            return Plan(Reason.TIME_LIMIT)
        limited = replace(options, time_limit=min(seconds, left), progress=progress)
        try:
            return stable_plan(case, variant, limited, hint)
        except StudyError as error:  # a variant that is refused must not cost the run its results
            notes.append(f"{case.name} {label} could not be solved: {error}")
            return Plan(Reason.REFUSED, message=str(error))

    @cache
    def baseline() -> Plan:
        return (
            others[case.name].plan
            if case.name in others
            else solved(study, solution.plan, "as it is")
        )

    def saving(variant: Study, hinted: Callable[[Plan], Plan], label: str) -> tuple[float, float]:
        if baseline().cost_per_h is None:
            return np.nan, np.nan
        return _difference(baseline(), solved(variant, hinted(baseline()), label))

    def saving_with(change: dict[str, Any], label: str) -> tuple[float, float]:
        try:
            return saving(study.with_settings(change), lambda plan: plan, label)
        except StudyError as error:
            notes.append(f"{case.name} {label} could not be solved: {error}")
            return np.nan, np.nan

    sites = []
    if study.has_network and study.is_coupled:
        options.progress("valuing strength at each bus")
        sites = ranked_sites(solution, seconds_left)
    gains = advise_on_gains(solution, saving_with)
    premiums = [
        Premium(name, *saving_with(change, f"without {name}"))
        for name, change in _requirements(solution).items()
    ]
    for i, site in enumerate(sites[: given.confirm if given.condenser_mva else 0]):
        variant, label = with_condenser(study, site.bus), f"with a condenser at bus {site.bus}"
        saved, within = saving(variant, with_condenser_online, label)
        sites[i] = site._replace(saving_per_h=saved, within_per_h=within)
    return Appraisal(
        solution.case, case.name, tuple(premiums), tuple(sites), tuple(gains), tuple(notes)
    )


def unpriced_notes(schedules: list[Solution]) -> list[str]:
    return [
        f"{solution.case}: some prices of rules, outages or strength are left blank. "
        f"They are found for up to {MOST_NODES} hours, and only if their cuts settle within "
        f"{SECONDS:g} s and the advice time"
        for solution in schedules
        if solution.cost_per_h is not None and solution.lacks_marginals
    ]


def _requirements(solution: Solution) -> dict[str, dict[str, Any]]:
    """Each with the settings that lift it. The case `none` does not hold the security limit."""
    study, lifted = (
        solution.study,
        dict.fromkeys(("security.outages", "security.emergency_ratings")),
    )
    rules = {rule: {f"rules.{rule}": None} for rule in study.settings.rules.in_force}
    return {"security": lifted, **rules} if study.outages and solution.method.holds_index else rules


def _difference(dearer: Plan, cheaper: Plan) -> tuple[float, float]:
    """Each cost may lie above its optimum by its gap, so the difference is known to the larger."""
    if dearer.cost_per_h is None or cheaper.cost_per_h is None:
        return np.nan, np.nan
    if any(plan.operation and plan.operation.v_pu is not None for plan in (dearer, cheaper)):
        return dearer.cost_per_h - cheaper.cost_per_h, np.nan  # an AC schedule has no bound
    gaps = [abs(plan.cost_per_h or 0.0) * (plan.gap or 0.0) for plan in (dearer, cheaper)]
    return dearer.cost_per_h - cheaper.cost_per_h, max(gaps)
