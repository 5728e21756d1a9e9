"""Why a window is infeasible: the first hour that fails, and what would have to give."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.strategy import search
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

    def feasible(study: Study, stability: Stability, hours: int) -> bool:
        trial = Window(
            Layout(study, stability.products), window.tree.first_hours(hours), window.state
        )
        return (
            search(Model(trial, stability), trial, Options(solver, 1.0, _SECONDS_EACH)).bound
            < np.inf
        )

    good, bad = 0, int(window.tree.depth[-1]) + 1
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if feasible(study, stability, middle) else (good, middle)
    trials = {name: (_without(study, change), stability) for name, change in _RELAXATIONS.items()}
    if stability.limit > -np.inf:
        trials = {"the stability constraint": (study, Stability()), **trials}
    causes = [name for name, trial in trials.items() if feasible(*trial, bad)]
    cure = (
        f"it becomes feasible without {' or without '.join(causes)}"
        if causes
        else "no one family of constraints is the cause, so check minimum outputs against demand"
    )
    return f"hour {window.tree.hour[0] + bad - 1} is the first with no feasible schedule; {cure}"


def _without(study: Study, change: dict[str, Any]) -> Study:
    if any("." in key for key in change):
        return study.with_settings(change)
    units = tuple(replace(unit, **change) for unit in study.listed_units)
    return replace(study.with_settings({"surrogate.levels": None}), listed_units=units)
