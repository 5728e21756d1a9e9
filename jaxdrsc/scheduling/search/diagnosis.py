"""Why a window is infeasible: the first hour that fails, and what would have to give."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.strategy import solve_window
from jaxdrsc.study.model import Study

_SECONDS_EACH = 5.0
# For each family, the unit fields or the settings that switch it off.
_RELAXATIONS: dict[str, dict[str, Any]] = {
    "line limits": {"schedule.line_limits": False},
    "spinning reserve": {"schedule.reserve_mw": 0, "schedule.reserve_fraction": 0},
    "ramp limits": {"ramp_mw_per_h": None},
    "minimum up and down times": {"min_up_h": 0, "min_down_h": 0},
    "start-up times": {"startup_time_h": 0},
    "must-run": {"must_run": False},
    "minimum output": {"p_min_mw": 0.0},
}


def diagnose(window: Window, stability: Stability, solver: str) -> str:
    study = window.layout.study

    def feasible(study: Study, stability: Stability, hours: int) -> bool | None:
        """None if the search proves neither."""
        trial = Window(
            Layout(study, stability.products), window.tree.first_hours(hours), window.state
        )
        found = solve_window(Model(trial, stability), trial, Options(solver, 1.0, _SECONDS_EACH))
        return True if found.incumbent else False if found.bound == np.inf else None

    good, bad, unsure = 0, int(window.tree.depth[-1]) + 1, False
    while bad - good > 1:
        middle = (good + bad) // 2
        verdict = feasible(study, stability, middle)
        unsure |= verdict is None
        good, bad = (good, middle) if verdict is False else (middle, bad)
    trials = {name: (_without(study, change), stability) for name, change in _RELAXATIONS.items()}
    if stability.limit > -np.inf:
        trials = {"the stability constraint": (study, Stability()), **trials}
    verdicts = {name: feasible(*trial, bad) for name, trial in trials.items()}
    causes = [name for name, verdict in verdicts.items() if verdict]
    cure = (
        f"it becomes feasible without {' or without '.join(causes)}"
        if causes
        else "its cause was not found in time"
        if None in verdicts.values()
        else "no one family of constraints is the cause, so check minimum outputs against demand"
    )
    which = "has" if unsure else "is the first with"
    return f"hour {window.tree.hour[0] + bad - 1} {which} no feasible schedule; {cure}"


def _without(study: Study, change: dict[str, Any]) -> Study:
    if any("." in key for key in change):
        return study.with_settings(change)
    units = tuple(replace(unit, **change) for unit in study.listed_units)
    return replace(study.with_settings({"surrogate.levels": None}), listed_units=units)
