"""The linear relaxation of a window in one warm LP, which gathers cuts as it is solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cuts import CONE, LINE, Cuts, joined, no_cuts
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.centring import centre
from jaxdrsc.scheduling.search.pool import CutPool
from jaxdrsc.scheduling.search.presolve import Reduced, reduce_program
from jaxdrsc.scheduling.search.solvers.highs import WarmLp
from jaxdrsc.stability.worst_point.backends import is_large

# A cut is dropped once it has been slack in this many solves, and enough others have been too.
_IDLE_SOLVES = 12
_DROPPED_TOGETHER = 40
# HiGHS's own presolve pays only for an LP with more columns than this.
_PRESOLVED = 20_000
_ROUNDS_TO_A_CENTRE = 3
_CENTRE_PRECISION = 1e-5
_LINE_PRECISION = 1e-8
# A user's cones get this many rounds for each round of the other cuts. They take about 20.
_CONE_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with one window's data, and the cuts found for it."""

    model: Model
    window: Window
    pool: CutPool

    @classmethod
    def of(cls, model: Model, window: Window) -> "Problem":
        def is_shared(cuts: Cuts) -> np.ndarray:
            by_index = cuts.of_index & model.stability.varies_by_hour
            by_line = (cuts.kind == LINE) & model.lines.varies_by_hour
            return ~(by_index | by_line | (cuts.kind == CONE))

        return cls(model, window, CutPool(window.layout.width, len(window.tree), is_shared))

    @cached_property
    def stability(self) -> Stability:
        """For arrays with a row for each node."""
        return self.model.stability.in_hours(self.window.tree.hour)

    @cached_property
    def is_large(self) -> bool:
        """Whether stability cuts are so slow that a dispatch stops short of the last digits."""
        return self.model.stability.needs_cuts and is_large(self.window.layout.study)

    @cached_property
    def capped(self) -> Program:
        """For a MIP solver. See `Layout.capped_cost`."""
        return self.model.program()

    @cached_property
    def program(self) -> Program:
        """With the true cost of shedding, which the simplex method can take."""
        cost = np.outer(self.window.layout.scaled_cost, np.append(0.0, self.window.weight))
        return replace(self.capped, cost=np.append(cost, self.capped.cost[cost.size :]))

    def restricted(self, program: Program, commitment: np.ndarray) -> Program:
        """With the switches fixed at the commitment, wherever that is not NaN."""
        lower, upper, switches = program.lower.copy(), program.upper.copy(), self.model.switches
        lower[switches] = np.fmax(lower[switches], commitment)
        upper[switches] = np.fmin(upper[switches], commitment)
        return program.with_bounds(lower, upper)

    def integer_places(self, reduced: Reduced) -> tuple[np.ndarray, np.ndarray]:
        """The node and the layout's column of each integer of a reduced program."""
        column, row = np.divmod(reduced.columns[reduced.program.integer], len(self.window.tree) + 1)
        return row - 1, column

    def rows(self, cuts: Cuts, reduced: Reduced) -> tuple[sp.csr_array, np.ndarray]:
        """The cuts over a reduced program. No status counts for more than meets a cut alone."""
        bounds = reduced.program.lower, reduced.program.upper
        lower, upper = (self.model.nodes_of(reduced.expand(bound))[cuts.node] for bound in bounds)
        weights, online = cuts.weights.copy(), self.window.layout["online"]
        least_end = np.where(weights > 0, lower, np.where(weights < 0, upper, 0.0))
        need = cuts.least - (weights * least_end).sum(axis=1)
        is_open = (lower[:, online] == 0) & (upper[:, online] == 1)
        enough = np.where(is_open, need.clip(0)[:, None], np.inf)
        weights[:, online] = weights[:, online].clip(max=enough)
        matrix = cuts._replace(weights=weights).matrix(len(self.window.tree))
        matrix.resize(len(cuts.node), len(reduced.settled))
        return matrix[:, reduced.columns], cuts.least - matrix @ reduced.settled


class Relaxed(NamedTuple):
    """`bound` is a cost per hour: +inf if the LP is proven infeasible, -inf if it says nothing.

    `x` is None without a solution. It is `converged` if it breaks no cut that could be found.
    """

    bound: float
    x: np.ndarray | None = None
    converged: bool = False


class Relaxation:
    """`clearance` raises each node's stability limit by a fraction. Only at 0 is a bound valid."""

    # A dispatch may add this many rounds of cuts before it backs further off the limit.
    most_rounds = 300
    may_centre = True
    # With the statuses held, a user's cones are met to this fraction, however rough the rest is.
    cone_precision = 1e-8

    def __init__(
        self, problem: Problem, program: Program, clearance: float = 0.0, keep: Any = ()
    ) -> None:
        self.problem, self.reduced = problem, reduce_program(program, keep)
        self.lp = WarmLp(self.reduced.program, presolve=len(self.reduced.columns) > _PRESOLVED)
        self.layout = problem.window.layout
        self.clearance = np.full(len(problem.window.tree), clearance)
        self.centre: np.ndarray | None = None
        self.cuts, self._idle = no_cuts(self.layout.width), np.zeros(0, dtype=int)
        self.places = problem.integer_places(self.reduced)
        self.is_status = np.isin(self.places[1], self.layout["online"])
        statuses = problem.model.places("online")
        self._is_held = bool((program.lower[statuses] == program.upper[statuses]).all())
        self._clean = np.full((len(self.clearance), self.layout.width + 2), np.nan)

    @property
    def first_cut(self) -> int:
        """The LP's row for `cuts[0]`."""
        return len(self.reduced.program.least)

    def solve(
        self,
        rounds: int,
        precision: float,
        seconds_left: Callable[[], float],
        cutoff: float = np.inf,
    ) -> Relaxed:
        """Add up to `rounds` of cuts that are broken by more than `precision`.

        On a large grid it also converges, with a `centre`, once that is nearly as cheap as `x`.
        """
        relaxed = self._within_cones(seconds_left, cutoff)
        self.centre = None
        for number in range(1, rounds + 1):
            if relaxed.x is None or relaxed.bound >= cutoff or seconds_left() <= 0:
                break
            is_due = self.may_centre and number % _ROUNDS_TO_A_CENTRE == 0
            is_centred = is_due and self._centre(relaxed.x, precision, seconds_left)
            x = relaxed.x
            if is_centred or not (self.separate(x, precision) or self._separate_cones(x)):
                relaxed = relaxed._replace(converged=True)
                self.centre = self.centre if is_centred else None
                break
            if (tighter := self._within_cones(seconds_left, cutoff)).bound == -np.inf:
                return Relaxed(relaxed.bound)
            relaxed = tighter
        if relaxed.x is not None:
            self._sort_cuts()
        elif relaxed.bound == np.inf:
            self.problem.pool.add(self.cuts.where(self._idle == 0))
        return relaxed

    def _within_cones(self, seconds_left: Callable[[], float], cutoff: float) -> Relaxed:
        """Resolve until a user's cones are met, so that they use up no rounds of other cuts.

        On a large grid each of those rounds moves the outputs so far that this would be wasted.
        """
        relaxed = self.resolve(seconds_left())
        if self.problem.is_large and self.may_centre:
            return relaxed
        for _ in range(_CONE_ROUNDS):
            is_over = relaxed.bound >= cutoff or seconds_left() <= 0
            if relaxed.x is None or is_over or not self._separate_cones(relaxed.x):
                break
            relaxed = self.resolve(seconds_left())
        return relaxed

    def _separate_cones(self, x: np.ndarray) -> bool:
        """With the statuses held, cut where `x` breaks a user's cones, and say if it does."""
        if not (self._is_held and (cones := self.problem.model.own_cones)):
            return False
        cuts = joined(list(cones.cuts(x, self.cone_precision)))
        self.add(broken := cuts.where(cuts.shortfall(x) > self.cone_precision))
        return len(broken.node) > 0

    def _centre(self, x: np.ndarray, precision: float, seconds_left: Callable[[], float]) -> bool:
        """Whether `x` gains next to nothing over the centre, and meets the lines and the rules.
        Otherwise it adds cuts."""
        stability, window, layout = self.problem.stability, self.problem.window, self.layout
        if not (isinstance(stability, ExactConstraint) and self.problem.is_large):
            return False
        # What more of a column is worth, but for the stability cuts.
        nodes_of, index, reduced = self.problem.model.nodes_of, self.cuts.of_index, self.reduced
        worth = -nodes_of(reduced.expand(self.lp.reduced_costs()) - reduced.settled)
        duals = self.lp.multipliers()[self.first_cut :][index, None]
        np.add.at(worth, self.cuts.node[index], -duals * self._raised(self.cuts).weights[index])
        value = worth[:, layout["wind"]]
        if not layout.needs_are_output:
            by_block = worth[:, layout["need"]] * window.need_terms[1]
            np.add.at(value.T, layout.group_of_block, by_block.T)
        bounds = reduced.program.lower, reduced.program.upper
        least, most = (nodes_of(reduced.expand(bound))[:, layout["wind"]] for bound in bounds)
        precision = max(precision, _CENTRE_PRECISION)
        self.centre, is_whole = centre(
            stability, window, x, value, (least, most), self.clearance, precision, seconds_left
        )
        worth_of_wind, wind = value.clip(0), layout["wind"]
        gain, whole = ((worth_of_wind * part[:, wind]).sum() for part in (x - self.centre, x))
        if is_whole and gain <= precision * whole:
            others = self.problem.model.other_cuts(x, window.tree.hour, precision)
            return not len(self._add_broken(others, x, precision))
        self.add(stability.cuts(layout, self.centre, precision))
        return False

    def resolve(self, seconds: float) -> Relaxed:
        answer = self.lp.solve(seconds)
        bound = answer.bound * self.layout.cost_unit
        if not answer.solutions:
            return Relaxed(bound)
        x = self.problem.model.nodes_of(self.reduced.expand(answer.solutions[0]))
        return Relaxed(bound, self.layout.with_modes(x))

    def separate(self, x: np.ndarray, precision: float, thorough: np.ndarray | None = None) -> bool:
        """Add the cuts that `x` breaks, and say if any. `thorough` nodes are searched widely."""
        model = self.problem.model
        revision = np.full(len(x), model.stability.revision)
        stamp = np.column_stack([x, self.clearance + precision, revision])
        # A node that has not moved since it broke no cut still breaks none.
        moved = ~np.isclose(stamp, self._clean, rtol=1e-3 * precision, atol=0).all(axis=1)
        nodes = np.flatnonzero(moved if thorough is None else thorough)
        if not model.needs_cuts or not len(nodes):
            return False
        point, hours = x[nodes], self.problem.window.tree.hour[nodes]
        found = model.cuts(point, hours, precision, thorough is not None)
        found = joined([found, self.problem.pool.most_broken(point)])
        broken = self._add_broken(found._replace(node=nodes[found.node]), x, precision)
        self._clean[nodes] = stamp[nodes]
        self._clean[broken] = np.nan
        return len(broken) > 0

    def _add_broken(self, cuts: Cuts, x: np.ndarray, precision: float) -> np.ndarray:
        """Add those of the cuts that `x` breaks, and give their nodes."""
        tolerance = np.where(cuts.of_index, precision, max(precision / 10, _LINE_PRECISION))
        self.add(broken := cuts.where(self._raised(cuts).shortfall(x) > tolerance))
        return broken.node

    def add(self, cuts: Cuts) -> None:
        if len(cuts.node):
            self.lp.add(*self.problem.rows(self._raised(cuts), self.reduced))
            self.cuts = joined([self.cuts, cuts])
            self._idle = np.append(self._idle, np.zeros(len(cuts.node), dtype=int))

    def hold(self, statuses: np.ndarray) -> None:
        """Fix the reduced program's integers at these values, and free those that are NaN."""
        program = self.reduced.program
        lower, upper = program.lower[program.integer], program.upper[program.integer]
        self.lp.bound(program.integer, np.fmax(lower, statuses), np.fmin(upper, statuses))

    def integers(self, x: np.ndarray) -> np.ndarray:
        """The values of the reduced program's integers."""
        return x[self.places]

    def _raised(self, cuts: Cuts) -> Cuts:
        if not self.clearance.any():
            return cuts
        weights, least = self.problem.model.stability.per_limit(self.layout, cuts)
        by = self.clearance[cuts.node] * cuts.of_index
        weights, least = cuts.weights + by[:, None] * weights, cuts.least + by * least
        return cuts._replace(weights=weights, least=least)

    def _sort_cuts(self) -> None:
        """Pool the cuts that bind, and drop from the LP those that have long been slack."""
        binding = self.lp.multipliers()[self.first_cut :] != 0
        self.problem.pool.add(self.cuts.where(binding))
        self._idle = np.where(binding, 0, self._idle + 1)
        if (idle := self._idle > _IDLE_SOLVES).sum() > _DROPPED_TOGETHER:
            idle &= self.lp.basic_rows()[self.first_cut :]
            self.lp.drop(self.first_cut + np.flatnonzero(idle))
            self.cuts, self._idle = self.cuts.where(~idle), self._idle[~idle]


def tightest_cuts(problem: Problem, x: np.ndarray, precision: float) -> Cuts:
    return problem.model.cuts(x, problem.window.tree.hour, precision)
