"""One LP with its multipliers, from which prices, the cost's gradient and marginal values follow.

On a limit the multipliers are not unique, so they can also be read after a small step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.scheduling.search.dispatch import FINE, Dispatch
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation

# The LP counts as failed if its cuts have not settled after this many rounds.
_ROUNDS = 300
# A cut with less room than this is tight, whether or not it has a multiplier.
_TIGHT = 1e-7
_ROOM_MW = 1.0


class StepFailed(Exception):
    """The solver failed or ran out of time, so nothing is known of the step."""


class Duals(NamedTuple):
    """The rise of the cost per hour with demand, by node and island, and with each cut's least."""

    demand: np.ndarray
    cuts: np.ndarray


class HeldLp:
    """`held` is a commitment, with NaN where a switch is free. Use it only if it `is_solved`.

    `per_limit` is how each cut's least rises with the stability limit, in the constraint's `scale`.
    """

    def __init__(
        self,
        problem: Problem,
        held: np.ndarray,
        precision: float,
        seconds_left: Callable[[], float],
        near: Dispatch | None = None,
        thorough: bool = False,
    ) -> None:
        self.problem, self.layout, model = problem, problem.window.layout, problem.model
        self._seconds_left = seconds_left
        program = problem.restricted(problem.program, held)
        # Demand gets room to either side, so that presolve settles nothing by its value.
        demand = model.places("demand").ravel()
        lower = program.lower.copy()
        upper = program.upper.copy()
        lower[demand], upper[demand] = lower[demand] - _ROOM_MW, upper[demand] + _ROOM_MW
        upper[model.places("shed")] += _ROOM_MW * self.layout.study.settings.schedule.allow_shedding
        roomy = program.with_bounds(lower, upper)
        self._relaxation = relaxation = Relaxation(problem, roomy, keep=demand)
        self._demand = np.searchsorted(relaxation.reduced.columns, demand)
        relaxation.lp.bound(self._demand, *[problem.window.demand_mw.ravel()] * 2)
        if near:
            relaxation.clearance = near.clearance
            relaxation.add(model.cuts(near.x, problem.window.tree.hour, FINE, thorough))
        # Solving drops idle cuts, which leaves the multipliers out of date.
        is_settled = relaxation.solve(_ROUNDS, precision, seconds_left).converged
        x = relaxation.resolve(seconds_left()).x if is_settled else None
        self.is_solved = x is not None
        if x is not None:
            self.x, self.cuts, self.duals = x, relaxation.cuts, self._duals()
            self._sides = relaxation.lp.least()[relaxation.first_cut :]
            weights, least = model.stability.per_limit(self.layout, self.cuts)
            rise = least - (weights * x[self.cuts.node]).sum(axis=1)
            self.per_limit = rise * self.cuts.of_index
            raised = relaxation.clearance[self.cuts.node] * self.per_limit
            self.is_tight = self.cuts.shortfall(x) + raised > -_TIGHT

    @classmethod
    def of(
        cls,
        problem: Problem,
        run: Dispatch,
        seconds_left: Callable[[], float],
        thorough: bool = False,
    ) -> "HeldLp":
        """That dispatch again, with every constraint in it that is tight, binding or not.

        Only a `thorough` search finds each of several identical modes.
        """
        precision = float(np.median(run.clearance)) / 2
        return cls(problem, run.held, precision, seconds_left, run, thorough)

    def stepped(self, demand_mw: Any, rows: np.ndarray, rise: np.ndarray) -> Duals | None:
        """With more demand, and these cuts' least raised. None if no dispatch can take that."""
        if self._seconds_left() <= 0:
            raise StepFailed
        lp, first = self._relaxation.lp, self._relaxation.first_cut
        lp.bound(self._demand, *[(self.problem.window.demand_mw + demand_mw).ravel()] * 2)
        lp.set_sides(first + rows, self._sides[rows] + rise)
        answer = lp.solve(self._seconds_left())
        duals = self._duals() if answer.solutions else None
        lp.set_sides(first + rows, self._sides[rows])
        if not answer.finished:
            raise StepFailed
        return duals

    def _duals(self) -> Duals:
        lp, unit = self._relaxation.lp, self.layout.cost_unit
        by_cut = lp.multipliers()[self._relaxation.first_cut :]
        by_island = lp.reduced_costs()[self._demand].reshape(self.problem.window.demand_mw.shape)
        return Duals(unit * by_island, unit * by_cut)
