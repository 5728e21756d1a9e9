"""Why a window is infeasible: the first hour that fails, what would have to give, and where."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.rules import RULES, rules_in_force
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.strategy import solve_window
from jaxdrsc.study.checks.security import WITHOUT_SECURITY
from jaxdrsc.study.model import Study

_SECONDS_EACH = 5.0
_SECURITY = "security after outages"
# For each family, the unit fields or the settings that switch it off.
_RELAXATIONS: dict[str, dict[str, Any]] = {
    _SECURITY: WITHOUT_SECURITY,
    "emergency ratings": {"security.emergency_ratings": None},
    **{rule.title: {f"rules.{rule.key}": None} for rule in RULES},
    "line limits": {"schedule.line_limits": False, "security.emergency_ratings": None},
    "spinning reserve": {
        "schedule.reserve_mw": 0,
        "schedule.reserve_fraction": 0,
        "schedule.reserve_profile": None,
    },
    "ramp limits": dict.fromkeys(("ramp_mw_per_h", "ramp_up_mw_per_h", "ramp_down_mw_per_h")),
    "start and stop limits": dict.fromkeys(("start_limit_mw", "stop_limit_mw")),
    "minimum up and down times": {"min_up_h": 0, "min_down_h": 0},
    "start-up times": {"startup_time_h": 0},
    "must-run": {"must_run": False},
    "minimum output": {"p_min_mw": 0.0},
    "least output by the hour": {"min_profile": ""},
    "last levels of storage": {"final_mwh": 0.0},
    "the ban on shedding": {"schedule.allow_shedding": True},
}


def is_feasible(
    window: Window, stability: Stability, options: Options, study: Study, hours: int
) -> bool | None:
    """Of the window's first hours in a variant of its study. None if the search proves neither."""
    if options.budget.left_to_dispatch() <= 0:
        return None
    if study.outages != window.layout.study.outages:
        stability = stability.with_outages_of(study)
    trial = Window(Layout(study, stability.products), window.tree.first_hours(hours), window.state)
    any_schedule = replace(options.within(_SECONDS_EACH).quiet(), gap=1.0)
    found = solve_window(Model(trial, stability), trial, any_schedule)
    return True if found.incumbent else False if found.bound == np.inf else None


def diagnose(window: Window, stability: Stability, options: Options) -> str:
    study = window.layout.study

    def feasible(study: Study, stability: Stability, hours: int) -> bool | None:
        return is_feasible(window, stability, options, study, hours)

    good, bad, unsure = 0, int(window.tree.depth[-1]) + 1, False
    while bad - good > 1:
        middle = (good + bad) // 2
        verdict = feasible(study, stability, middle)
        unsure |= verdict is None
        good, bad = (good, middle) if verdict is False else (middle, bad)
    variants = {name: _without(study, change) for name, change in _RELAXATIONS.items()}
    variants["your own constraints"] = replace(study, own_constraints=())
    unchanged = _without(study, {}).fingerprint, study.fingerprint
    trials = {
        name: (v, stability) for name, v in variants.items() if v.fingerprint not in unchanged
    }
    if stability.limit > -np.inf:
        trials = {"the stability constraint": (study, Stability()), **trials}
    verdicts = {name: feasible(*trial, bad) for name, trial in trials.items()}
    causes = [name for name, verdict in verdicts.items() if verdict]
    cure = "no one family of constraints is the cause, so check minimum outputs against demand"
    if causes:
        cure = f"it becomes feasible without {' or without '.join(causes)}"
    elif None in verdicts.values():
        cure = "its cause was not found in time"
    is_cured = partial(feasible, stability=stability, hours=bad)
    by_unit = [name for name in causes if name in _RELAXATIONS]
    units = {name: _unit_to_relax(study, _RELAXATIONS[name], is_cured) for name in by_unit}
    if named := [f"{name} of {unit}" for name, unit in units.items() if unit]:
        cure += f"; look at the {', or the '.join(named)}"
    if _SECURITY in causes:
        outage = _outage_to_drop(study, is_cured)
        cure += f"; it cannot be secured against the outage of {outage}" if outage else ""
    last = 1 + np.argmax(window.tree.depth == bad - 1)
    available = window.bounds[1][last, window.layout["online"]]
    cure += "".join(rule.explain(available) for rule in rules_in_force(window.layout))
    which = "has" if unsure else "is the first with"
    return f"hour {window.tree.hour[0] + bad - 1} {which} no feasible schedule; {cure}"


def _unit_to_relax(
    study: Study, change: dict[str, Any], feasible: Callable[[Study], bool | None]
) -> str | None:
    """A unit that the change has to reach, found by halving the units that it alters."""
    if any("." in key for key in change):
        return None
    names = [unit.name for unit in study.listed_units if replace(unit, **change) != unit]
    if not names:
        return None
    enough = _fewest(names, lambda some: feasible(_without(study, change, some)))
    if enough is None:
        return None
    is_alone = enough == 1 or feasible(_without(study, change, [names[enough - 1]]))
    return names[enough - 1] + " and others" * (not is_alone)


def _outage_to_drop(study: Study, feasible: Callable[[Study], bool | None]) -> str | None:
    """The first outage that cannot be held together with those listed before it."""

    def is_too_much(names: list[str]) -> bool | None:
        verdict = feasible(study.with_settings({"security.outages": names}))
        return None if verdict is None else not verdict

    names = [outage.name for outage in study.outages]
    if (enough := _fewest(names, is_too_much)) is None:
        return None
    is_alone = enough == 1 or is_too_much([names[enough - 1]])
    return names[enough - 1] + " together with those listed before it" * (not is_alone)


def _fewest(names: list[str], suffices: Callable[[list[str]], bool | None]) -> int | None:
    """How many of the first names suffice, if all do and none do not."""
    too_few, enough = 0, len(names)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if (verdict := suffices(names[:middle])) is None:
            return None
        too_few, enough = (too_few, middle) if verdict else (middle, enough)
    return enough


def _without(study: Study, change: dict[str, Any], names: Collection[str] | None = None) -> Study:
    if any("." in key for key in change):
        return study.with_settings(change)
    units = tuple(
        replace(unit, **change) if names is None or unit.name in names else unit
        for unit in study.listed_units
    )
    return replace(study.with_settings({"surrogate.levels": None}), listed_units=units)
