"""Prices with the commitment fixed: the cost of one more MWh, and of a higher limit.

On a limit one more MWh costs more than the last one saved. So each price is read after a small
step in its own direction. Where no dispatch can take that step, it is read after the opposite one.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxdrsc.scheduling.held.lp import Duals, HeldLp, StepFailed
from jaxdrsc.scheduling.model.cuts import LINE
from jaxdrsc.scheduling.search.dispatch import Dispatch
from jaxdrsc.scheduling.search.relaxation import Problem

_STEP_MW = 1e-3
_STEP_OF_LIMIT = 1e-6
# Nodes this far apart take their steps together.
_APART = 96
_NO_CUTS = np.zeros(0, dtype=int), np.zeros(0)


class Prices(NamedTuple):
    """A row for each node, and for `energy` a column for each bus.

    A price is NaN if its LP failed or ran out of time.
    """

    energy: np.ndarray
    stability: np.ndarray


def prices(problem: Problem, run: Dispatch, seconds_left: Callable[[], float]) -> Prices:
    window = problem.window
    nodes = np.arange(len(window.tree))
    network = window.layout.study.network
    energy = np.full((len(nodes), len(network.buses)), np.nan)
    stability = np.full(len(nodes), np.nan)
    if seconds_left() <= 0 or not (lp := HeldLp.of(problem, run, seconds_left)).is_solved:
        return Prices(energy, stability)
    for first in nodes[:_APART]:
        together = nodes % _APART == first
        for island in range(network.islands):
            with suppress(StepFailed):
                for some in _able_to_step(together, partial(_more_demand, lp, island)):
                    energy[np.ix_(some, network.island == island)] = _energy(lp, some, island)
        with suppress(StepFailed):
            for some in _able_to_step(together, lambda n: lp.stepped(0.0, *_higher_limit(lp, n))):
                stability[some] = _stability(lp, some)
    return Prices(energy / window.weight[:, None] + 0.0, stability / window.weight + 0.0)


def _able_to_step(
    nodes: np.ndarray, step: Callable[[np.ndarray], Duals | None]
) -> list[np.ndarray]:
    """Parts of these nodes, so that one which cannot take its step spoils no other's."""
    if nodes.sum() == 1 or step(nodes):
        return [nodes]
    first = nodes & (nodes.cumsum() <= nodes.sum() // 2)
    return _able_to_step(first, step) + _able_to_step(nodes & ~first, step)


def _step_mw(lp: HeldLp, island: int, nodes: np.ndarray) -> np.ndarray:
    return np.outer(_STEP_MW * nodes, np.arange(len(lp.layout["demand"])) == island)


def _more_demand(lp: HeldLp, island: int, nodes: np.ndarray) -> Duals | None:
    return lp.stepped(_step_mw(lp, island, nodes), *_NO_CUTS)


def _higher_limit(lp: HeldLp, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.flatnonzero(nodes[lp.cuts.node] & lp.cuts.of_index)
    return rows, _STEP_OF_LIMIT * lp.per_limit[rows]


def _stepped(lp: HeldLp, demand_mw: np.ndarray, rows: np.ndarray, rise: np.ndarray) -> Duals:
    """Where both steps are proven infeasible, any multiplier of the dispatch itself is a price."""
    forward = lp.stepped(demand_mw, rows, rise)
    return forward or lp.stepped(-demand_mw, rows, -rise) or lp.duals


def _energy(lp: HeldLp, nodes: np.ndarray, island: int) -> np.ndarray:
    """Buses are stepped one by one only if a step on the lines changes their multipliers."""
    cuts, step_mw = lp.cuts, _step_mw(lp, island, nodes)
    lines = np.flatnonzero(nodes[cuts.node] & (cuts.kind == LINE) & lp.is_tight)
    if not len(lines):
        return _stepped(lp, step_mw, *_NO_CUTS).demand[nodes, island, None]
    hours = lp.problem.window.tree.hour[cuts.node[lines]]
    per_demand = lp.problem.model.lines.per_demand(cuts.number[lines], hours)
    per_demand = per_demand[:, lp.layout.study.network.island == island]
    # Shedding is spread as demand is, so only the served share of one more MW moves a flow.
    shed, demand = (lp.x[cuts.node[lines], lp.layout[n][island]] for n in ("shed", "demand"))
    per_demand *= 1 - (shed / np.maximum(demand, _STEP_MW))[:, None]
    at_node = np.equal.outer(np.flatnonzero(nodes), cuts.node[lines])

    def price(change: np.ndarray) -> np.ndarray:
        system, multipliers = _stepped(lp, step_mw, lines, _STEP_MW * change)
        return system[nodes, island, None] + (at_node * multipliers[lines]) @ per_demand

    # The cost is convex, so if it is linear across a few opposite steps it is linear between.
    size = 4 * np.abs(per_demand).max(axis=1)
    mixed = size * np.random.default_rng(0).uniform(-1, 1, len(lines))
    plain, *others = (price(change) for change in (0 * size, size, -size, mixed, -mixed))
    if all(np.allclose(plain, other, rtol=0, atol=1e-4 * np.abs(plain).max()) for other in others):
        return plain
    return np.column_stack([price(change)[:, bus] for bus, change in enumerate(per_demand.T)])


def _stability(lp: HeldLp, nodes: np.ndarray) -> np.ndarray:
    rows, rise = _higher_limit(lp, nodes)
    if not lp.is_tight[rows].any():
        return np.zeros(nodes.sum())
    multipliers = _stepped(lp, np.zeros(1), rows, rise).cuts
    total = np.bincount(lp.cuts.node, multipliers * lp.per_limit, len(nodes))
    return total[nodes] / lp.problem.model.stability.scale
