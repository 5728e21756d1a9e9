"""Dispatch a fixed commitment. Every schedule that is returned comes from here."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation
from jaxdrsc.study.units import column

# The limit is raised by a hair, so that the cuts end, and round-off lands, on the safe side.
# That fraction is the dispatch's clearance. A wider one costs a little, and needs fewer cuts.
FINE = 4e-8
ROUGH = 2e-5
WIDE = 4e-4
_ROUNDS_IF_LARGE = 15
_ATTEMPTS = 200
_HASTY_ATTEMPTS = 20
_CURTAILMENTS = 8
# A proof that fails this often shows many weak areas, which a wider clearance settles far sooner.
_DISPROOFS = 4
_WIDEST = 1e-3
_NO_WIND, _STRANDED = 1e-9, 1e-5
_NO_SHED_MW = 1e-8


class Dispatch(NamedTuple):
    """`x` has a row for each node. `clearance` is what each node's limit was raised by.

    `held` is the commitment, with NaN for the stores and links that were free to go either way.
    """

    x: np.ndarray
    cost_per_h: float
    clearance: np.ndarray
    is_rough: bool
    held: np.ndarray


def dispatch(
    problem: Problem,
    commitment: np.ndarray,
    seconds_left: Callable[[], float],
    clearance: float = FINE,
    cutoff: float = np.inf,
    relaxation: Relaxation | None = None,
    rounds: int | None = None,
) -> Dispatch | None:
    """The cheapest dispatch that is proven stable, if one below `cutoff` is found.

    None proves nothing about the commitment. Bounds come only from relaxations. A store is held
    to the commitment's direction only where it would go both ways at once.
    `relaxation` holds this commitment in place of the linear one. After so many `rounds` of cuts,
    or when time is up, output is curtailed until it is proven, at whatever cost.
    """
    window, stability = problem.window, problem.stability
    layout = window.layout
    online, modes = commitment[:, layout["online"]], layout["charging"]
    held = np.where(np.isin(layout.switches, modes), np.nan, commitment)
    if problem.is_large and relaxation is None:
        clearance, rounds = WIDE, rounds or _ROUNDS_IF_LARGE
    may_curtail = rounds is not None
    relaxation = relaxation or Relaxation(
        problem, problem.restricted(problem.program, held), clearance
    )
    precision, disproofs = clearance / 2, 0
    for attempt in range(_ATTEMPTS):
        most_rounds = rounds or relaxation.most_rounds
        relaxed = relaxation.solve(most_rounds, precision, seconds_left, cutoff)
        is_unsettled = not relaxed.converged or relaxation.centre is not None
        if may_curtail and is_unsettled and relaxed.x is not None and relaxed.bound < cutoff:
            start = relaxed.x if relaxation.centre is None else relaxation.centre
            return curtailed(problem, start, commitment, relaxation.clearance)
        is_given_up = seconds_left() <= 0 and not may_curtail
        if relaxed.x is None or relaxed.bound >= cutoff or is_given_up:
            return None
        if not relaxed.converged:
            # Where cuts close in slowly, a wider clearance ends them.
            if precision > _WIDEST:
                return None
            relaxation.clearance += 10 * precision
            precision *= 10
            continue
        if (both := layout.does_both(relaxed.x) & np.isnan(held[:, modes])).any():
            held[:, modes] = np.where(both, commitment[:, modes], held[:, modes])
            relaxation.hold(held[relaxation.places])
            continue
        x = _tidied(window, relaxed.x, online)
        short = stability.shortfall(online, x[:, layout["need"]])
        if not short.any():
            is_rough = clearance > FINE and not may_curtail
            return _accepted(problem, x, relaxation.clearance, is_rough, held)
        if may_curtail and (seconds_left() <= 0 or attempt >= _HASTY_ATTEMPTS):
            return curtailed(problem, x, commitment, relaxation.clearance)
        if (disproofs := disproofs + 1) >= _DISPROOFS and not may_curtail and precision < WIDE / 2:
            relaxation.clearance += 10 * precision
            precision *= 10
        if not relaxation.separate(x, precision, thorough=short > 0):
            # No failure can be found and none ruled out, so the last resort is to curtail.
            relaxation.clearance += (1.1 * short + precision) * (short > 0)
            # The mode in doubt may meet the plain limit, so cuts are sought at the raised one.
            x[:, layout["need"]] *= 1 + relaxation.clearance[:, None]
            relaxation.add(stability.cuts(layout, x, precision, True))
    return None


def _accepted(
    problem: Problem, x: np.ndarray, clearance: np.ndarray, is_rough: bool, held: np.ndarray
) -> Dispatch | None:
    if not all(rule.is_proven(x) for rule in problem.model.rules):
        return None
    cost_per_h = float(problem.window.weight @ x @ problem.window.layout.cost)
    return Dispatch(x, cost_per_h, clearance, is_rough, held)


def curtailed(
    problem: Problem, x: np.ndarray, commitment: np.ndarray, clearance: np.ndarray
) -> Dispatch | None:
    """The best dispatch with no more output than `x`, and less where that is not proven.

    Less output from every plant can only raise a ratio, so this ends within a few steps.
    """
    layout = problem.window.layout
    online, wind = commitment[:, layout["online"]], problem.model.places("wind")
    program, model = problem.restricted(problem.program, commitment), copy(problem.model)
    model.stability = Stability()  # bounds hold it here, and cuts still hold the rest
    capped, most = Problem.of(model, problem.window), x[:, layout["wind"]].clip(0)
    for step in range(_CURTAILMENTS):
        upper = program.upper.copy()
        upper[wind] = np.clip(most, program.lower[wind], upper[wind])
        lp = Relaxation(capped, program.with_bounds(program.lower, upper))
        relaxed = lp.solve(lp.most_rounds, ROUGH / 2, countdown(np.inf))
        if relaxed.x is None or not relaxed.converged:
            return None
        x = _tidied(problem.window, relaxed.x, online)
        if not (short := problem.stability.shortfall(online, x[:, layout["need"]])).any():
            return _accepted(problem, x, clearance, False, commitment)
        kept = (1 - 8.0 ** (step + 2 - _CURTAILMENTS)) / (1 + short)
        most = np.where(short[:, None] > 0, x[:, layout["wind"]] * kept.clip(0)[:, None], most)
    return None


def _tidied(window: Window, x: np.ndarray, online: np.ndarray) -> np.ndarray:
    """Without the solver's round-off: any wind at all needs a source, and shedding is dear."""
    layout = window.layout
    wind, least = x[:, layout["wind"]], online * column(layout.study.sources, "p_min_mw")
    x = x.clip(layout.row(cones=[-np.inf], trade=[-np.inf]))
    x[:, layout["power"]] = x[:, layout["power"]].clip(least, online * window.capacity_mw)
    x[:, layout["wind"]] = np.where(wind < _NO_WIND, 0.0, np.minimum(wind, window.wind))
    if layout.study.links.each:
        _tidy_links(layout, x, online)
    if not layout.needs_are_output:
        x[:, layout["need"]] = window.need(x[:, layout["wind"]])
    x[:, layout["shed"]] *= x[:, layout["shed"]] > _NO_SHED_MW
    return x


def _tidy_links(layout: Layout, x: np.ndarray, online: np.ndarray) -> None:
    """An island with no source online has only the trace of output that its earthing allows. No
    link then carries more than its gfl terminals pass, since those are what is proven."""
    study, links = layout.study, layout.study.links
    has_source = online @ study.in_island[study.is_source] @ study.in_island[study.is_farm].T > 0
    wind, is_stranded = x[:, layout["wind"]], ~has_source @ (study.group_capacity_mw > 0).T
    x[:, layout["wind"]] = wind * ~(is_stranded & (wind < _STRANDED))
    flowing_mw = x @ abs(layout.output)
    kept = np.where(study.is_farm, x @ layout.infeed / flowing_mw.clip(1e-300), 1.0).clip(0, 1)
    kept = np.minimum(kept[:, links.end], np.where(links.start < 0, 1.0, kept[:, links.start]))
    x[:, layout["forward"]] *= kept
    x[:, layout["backward"]] *= kept
