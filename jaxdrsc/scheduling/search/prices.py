"""Prices with the commitment fixed: the cost of one more MWh, and of a higher limit.

On a limit the multipliers are not unique, and one more MWh costs more than the last one saved.
So each price is read from the LP after a small step in its own direction.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.model.cuts import LINE
from jaxdrsc.scheduling.search.dispatch import FINE, Dispatch
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation, tightest_cuts

_STEP_MW, _STEP_OF_LIMIT = 1e-3, 1e-6
_TIGHT = 1e-7
# Nodes this far apart take their steps together.
_APART = 96
_ROUNDS = 300


class Prices(NamedTuple):
    """A row for each node, and for `energy` a column for each bus. NaN if the LP failed."""

    energy: np.ndarray
    stability: np.ndarray


def prices(problem: Problem, run: Dispatch) -> Prices:
    window, pricing = problem.window, _Pricing(problem, run)
    nodes = np.arange(len(window.tree))
    energy = np.full((len(nodes), len(window.layout.study.network.buses)), np.nan)
    stability = np.full(len(nodes), np.nan)
    if pricing.settle():
        for first in nodes[:_APART]:
            together = nodes % _APART == first
            energy[together] = pricing.energy(together)
            stability[together] = pricing.stability(together)
    per_hour = window.layout.cost_unit / window.weight
    return Prices(energy * per_hour[:, None] + 0.0, stability * per_hour + 0.0)


class _Pricing:
    def __init__(self, problem: Problem, run: Dispatch) -> None:
        self.problem, self.layout, self.x = problem, problem.window.layout, run.x
        program = problem.restricted(problem.program, run.held)
        demand, shed = (problem.model.places(name).ravel() for name in ("demand", "shed"))
        upper = program.upper.copy()
        upper[demand] += 1.0
        upper[shed] += problem.window.layout.study.settings.schedule.allow_shedding
        self.relaxation = Relaxation(problem, replace(program, upper=upper))
        self.relaxation.clearance = run.clearance
        self.demand = np.searchsorted(self.relaxation.reduced.columns, demand)

    def settle(self) -> bool:
        """Solve the dispatch again with every constraint in it that is tight, binding or not."""
        relaxation, model, demand = (
            self.relaxation,
            self.problem.model,
            self.problem.window.tree.demand_mw,
        )
        relaxation.lp.bound(self.demand, demand, demand)
        relaxation.add(tightest_cuts(self.problem, self.x, FINE))
        precision = float(np.median(relaxation.clearance)) / 2
        if (x := relaxation.solve(_ROUNDS, precision, countdown(np.inf)).x) is None:
            return False
        self.cuts = cuts = relaxation.cuts
        self.sides = relaxation.lp.least()[relaxation.first_cut :]
        weights, least = model.stability.per_limit(self.layout, cuts)
        self.per_limit = (least - (weights * x[cuts.node]).sum(axis=1)) * cuts.of_index
        self.tight = cuts.shortfall(x) + relaxation.clearance[cuts.node] * self.per_limit > -_TIGHT
        self.unmoved = self._duals()
        return True

    def energy(self, nodes: np.ndarray) -> np.ndarray:
        """Buses are stepped one by one only if a step on the lines changes their multipliers."""
        cuts = self.cuts
        lines = np.flatnonzero(nodes[cuts.node] & (cuts.kind == LINE) & self.tight)
        if not len(lines):
            return self._stepped(nodes, lines, np.zeros(0))[0][nodes, None]
        per_demand = self.problem.model.lines.per_demand(
            cuts.number[lines], self.problem.window.tree.hour[cuts.node[lines]]
        )
        # Shedding is spread as demand is, so only the served share of one more MW moves a flow.
        shed, demand = (self.x[cuts.node[lines], self.layout[n][0]] for n in ("shed", "demand"))
        per_demand *= 1 - (shed / np.maximum(demand, _STEP_MW))[:, None]
        at_node = np.equal.outer(np.flatnonzero(nodes), cuts.node[lines])

        def price(change: np.ndarray) -> np.ndarray:
            system, multipliers = self._stepped(nodes, lines, _STEP_MW * change)
            return system[nodes, None] + (at_node * multipliers[lines]) @ per_demand

        # The cost is convex, so if it is linear across a few opposite steps it is linear between.
        size = 4 * np.abs(per_demand).max(axis=1)
        mixed = size * np.random.default_rng(0).uniform(-1, 1, len(lines))
        plain, *others = (price(change) for change in (0 * size, size, -size, mixed, -mixed))
        if all(
            np.allclose(plain, other, rtol=0, atol=1e-4 * np.abs(plain).max()) for other in others
        ):
            return plain
        return np.column_stack([price(change)[:, bus] for bus, change in enumerate(per_demand.T)])

    def stability(self, nodes: np.ndarray) -> np.ndarray:
        cuts = self.cuts
        rows = np.flatnonzero(nodes[cuts.node] & cuts.of_index)
        if not self.tight[rows].any():
            return np.zeros(nodes.sum())
        multipliers = self._stepped(nodes & False, rows, _STEP_OF_LIMIT * self.per_limit[rows])[1]
        total = np.bincount(cuts.node, multipliers * self.per_limit, len(nodes))
        return total[nodes] / self.problem.model.stability.scale

    def _stepped(
        self, nodes: np.ndarray, rows: np.ndarray, rise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The duals with more demand at `nodes`, and these cuts' least raised.

        If no dispatch can take that step, they are the duals without it.
        """
        lp, first = self.relaxation.lp, self.relaxation.first_cut
        demand = self.problem.window.tree.demand_mw + _STEP_MW * nodes
        lp.bound(self.demand, demand, demand)
        lp.set_sides(first + rows, self.sides[rows] + rise)
        duals = self._duals() if lp.solve(np.inf).solutions else self.unmoved
        lp.set_sides(first + rows, self.sides[rows])
        return duals

    def _duals(self) -> tuple[np.ndarray, np.ndarray]:
        lp = self.relaxation.lp
        return lp.reduced_costs()[self.demand], lp.multipliers()[self.relaxation.first_cut :]
