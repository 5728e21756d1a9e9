"""A day's linear relaxation, in which each copy of a candidate may be built in part.

Its cost is convex in those parts, and is never above that of a schedule. So each tangent to it
bounds the day's cost under every portfolio.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.candidates import Candidate, changes_of, with_units
from jaxdrsc.study.model import Study
from jaxdrsc.study.tree import build_tree
from jaxdrsc.study.units import Unit

_ROUNDS = 30
# At a part of exactly 0 or 1 the slope is not unique, and may be far too steep to be of use.
_INSIDE = 1e-4
_KEPT_DAYS = 24
# A worker keeps its latest days, since a warm LP with its cuts solves several times as fast.
_kept: dict[str, "RelaxedDay"] = {}


def tangent(
    key: str,
    day: Study,
    candidates: Sequence[Candidate],
    parts: np.ndarray,
    precision: float,
    seconds: float,
) -> dict[str, Any]:
    """`floor` bounds the cost under any portfolio, and so does `constant` + `slopes`·parts.

    `key` names the day with its candidates. A value that could not be found is None.
    """
    with one_blas_thread():
        relaxed = _kept.pop(key, None) or RelaxedDay(day, candidates, seconds)
        found = relaxed.tangent(parts, precision, seconds)
    _kept[key] = relaxed
    for old in list(_kept)[:-_KEPT_DAYS]:
        _kept.pop(old, None)
    return found


def forget_days() -> None:
    _kept.clear()


def why_unproven(day: Study, candidates: Sequence[Candidate]) -> str:
    """Why the relaxation might cost more than a schedule, if it might."""
    if day.settings.schedule.ac:
        return "a schedule under AC has none"
    if day.settings.schedule.window_h:
        return "a rolling run has none"
    whole = _optional_study(day, candidates)[0]
    is_retuned = any(one.replaces in {farm.name for farm in day.farms} for one in candidates)
    if is_retuned and whole.is_withstand and any(whole.source_models) and len(whole.converters) > 1:
        return "a source's effective reactance depends on which converters are built"
    return ""


def _optional_study(day: Study, candidates: Sequence[Candidate]) -> tuple[Study, list[Unit]]:
    """With every copy, and every unit that one replaces. Those are freed of all that forces them
    to run, and are also returned as they were, with the copies first."""
    copies, replaced = changes_of(candidates, tuple(one.max_count for one in candidates))
    optional = [*copies, *(unit for unit in day.listed_units if unit.name in replaced)]
    free: dict[str, Any] = {"must_run": False, "min_profile": "", "stays_connected": False}
    free |= {"initial_h": None, "initial_mw": None}
    freed = [replace(u, group=f"{u.name} alone" * (u.kind == "gfl"), **free) for u in optional]
    whole = dict.fromkeys(("schedule.ac", "schedule.window_h", "security.ac", "surrogate.levels"))
    return with_units(day.with_settings(whole), freed, replaced), optional


class RelaxedDay:
    """Four blocks of columns follow the model's: the parts that the day uses, those that are
    built, and what it uses above and below those. The last two are very dear, and let a day that a
    portfolio cannot serve still give a tangent."""

    def __init__(self, day: Study, candidates: Sequence[Candidate], seconds: float) -> None:
        study, optional = _optional_study(day, candidates)
        window = Window(Layout(study), build_tree(study, 0, study.hours), initial_state(study))
        problem = Problem.of(Model(window, ExactConstraint(study, safety_factor(study))), window)
        replacing = np.array([one.replaces for one in candidates for _ in range(one.max_count)])
        first, count = len(problem.program.cost), len(replacing)
        self._unit = window.layout.cost_unit
        dear = study.settings.schedule.shed_cost * np.abs(window.demand_mw).sum(axis=1).max()
        program = problem.program.with_columns(2 * count).with_columns(2 * count, dear / self._unit)
        same = sp.kron(np.array([[1, -1, -1, 1]]), sp.eye_array(count))
        program = program.with_rows(sp.hstack([sp.csr_array((count, first)), same]), 0.0, 0.0)
        for place, unit in enumerate(optional):
            is_new = place < count
            shares = np.eye(count)[place] if is_new else -1.0 * (replacing == unit.name)
            program = _tied(program, problem, unit, float(not is_new), shares)
        built = first + count + np.arange(count)
        self._relaxation = Relaxation(problem, program, keep=built)
        self._built = np.searchsorted(self._relaxation.reduced.columns, built)
        self._floor = self._relaxation.resolve(seconds).bound

    def tangent(self, parts: np.ndarray, precision: float, seconds: float) -> dict[str, Any]:
        relaxation, at = self._relaxation, parts.clip(_INSIDE, 1 - _INSIDE)
        relaxation.lp.bound(self._built, at, at)
        relaxation.solve(_ROUNDS, precision, countdown(seconds))
        # Solving drops idle cuts, which leaves the multipliers out of date.
        value = relaxation.resolve(seconds).bound
        found: dict[str, Any] = {"constant": None, "slopes": None}
        if np.isfinite(value):
            slopes = self._unit * relaxation.lp.reduced_costs()[self._built]
            found = {"constant": float(value - slopes @ at), "slopes": slopes.tolist()}
        floor = float(self._floor) if np.isfinite(self._floor) else None
        return found | {"floor": floor, "is_impossible": bool(value == np.inf)}


def _tied(
    program: Program, problem: Problem, unit: Unit, given: float, shares: np.ndarray
) -> Program:
    """With the unit only as far present as `given` + `shares`·the parts that the day uses."""
    study, first = problem.window.layout.study, len(problem.program.cost)

    def held(block: str, place: int, scale: Any, least: float, most: float) -> Program:
        """At each node, least ≤ the column − scale·presence ≤ most."""
        columns = problem.model.places(block)[:, place]
        scale = np.broadcast_to(scale, len(columns))
        own = sp.eye_array(first, format="csr")[columns]
        rows = sp.hstack([own, sp.csr_array(-np.outer(scale, shares))])
        return program.with_rows(rows, least + scale * given, most + scale * given)

    if unit.kind == "gfl":
        group = study.groups.index(f"{unit.name} alone")
        return held("wind", group, problem.window.wind[:, group], -np.inf, 0.0)
    is_always_on = unit.must_run and not unit.profile and unit.initial_h is None
    source = [one.name for one in study.sources].index(unit.name)
    program = held("online", source, 1.0, 0.0 if is_always_on else -np.inf, 0.0)
    if unit.energy_mwh:
        store, start = [one.name for one in study.stores].index(unit.name), unit.initial_mwh
        program = held("level", store, unit.energy_mwh - start, -np.inf, start)
        program = held("level", store, -start, start, np.inf)
    return program
