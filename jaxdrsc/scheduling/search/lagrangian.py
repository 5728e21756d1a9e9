"""Lagrangian relaxation for a large fleet: at given prices, each unit's problem is its own.

The whole LP of several hundred units takes minutes. Any prices give a bound in seconds, good ones
give nearly the LP's, and they show the few statuses that are in doubt.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.diving import dive
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.outer import mip_round
from jaxdrsc.scheduling.search.presolve import reduce_program
from jaxdrsc.scheduling.search.relaxation import Relaxation
from jaxdrsc.scheduling.search.solvers.highs import WarmLp

_LARGE_FLEET = 150
_SAMPLED_UNITS = 60
_ROUNDS, _DOUBT = 5, 0.02
_WHOLE = 1e-6
# Twenty times a typical price, in the solvers' unit.
_PENALTY = 1000.0


def search_by_prices(search: Search) -> None:
    """Bound the cost by prices, and search only the statuses that they leave in doubt."""
    model, problem = search.model, search.problem
    if model.needs_cuts or len(model.layout.study.switchable) < _LARGE_FLEET:
        return
    if any(rows.conic for rows in model.layout.study.own_rows.values()):
        return  # a user's variables have no bounds, by which the sample would weigh them
    fleet = _Fleet(search)
    if (prices := fleet.prices_of_a_sample()) is None:
        return
    responses = [fleet.respond(prices * scale) for scale in (1 - _DOUBT, 1 + _DOUBT)]
    relaxed = None
    for _ in range(_ROUNDS):
        if (held := _agreed(responses)) is None or not (solved := fleet.solve_holding(held)):
            break
        cost, prices, relaxed = solved
        responses.append(fleet.respond(prices))
        if cost - search.bound <= search.goal / 5 * abs(cost):
            break
    if relaxed is None:
        return
    held = _agreed([*responses, relaxed])
    assert held is not None
    held[:, np.abs(relaxed - relaxed.round()).max(axis=0) > _WHOLE] = np.nan
    in_doubt = Relaxation(problem, problem.restricted(problem.program, held))
    dive(search, in_doubt, search.seconds_left() / 3)
    if not search.is_over():
        program = problem.restricted(problem.capped, held)
        mip_round(search, program, search.goal / 2, search.seconds_left() / 2)


def _agreed(responses: list[np.ndarray | None]) -> np.ndarray | None:
    """The commitment where all are whole and the same, and NaN elsewhere."""
    if not (known := [response for response in responses if response is not None]):
        return None
    first = known[0].round()
    return np.where(np.abs(np.array(known) - first).max(axis=0) < _WHOLE, first, np.nan)


class _Fleet:
    """The program, with the rows that sum over units, which are balance and reserve, set apart."""

    def __init__(self, search: Search) -> None:
        self.search, self.reduced = search, reduce_program(search.problem.capped)
        program, model = self.reduced.program, search.model
        outputs = np.append(model.places("power"), model.places("reserve"))
        counts = (program.matrix != 0) @ np.isin(self.reduced.columns, outputs).astype(float)
        self.is_shared = counts > 8
        self.shared = program.matrix[self.is_shared]
        self.sides = program.least[self.is_shared], program.most[self.is_shared]
        self.apart = program.only_rows(~self.is_shared)
        self._lp: WarmLp | None = None

    def respond(self, prices: np.ndarray) -> np.ndarray | None:
        """What each unit would do at these prices. Their total cost is a bound."""
        least, most = self.sides
        prices = np.where(np.isfinite(np.where(prices > 0, least, most)), prices, 0.0)
        paid = prices @ np.where(prices > 0, least, np.where(prices < 0, most, 0.0))
        self._lp = self._lp or WarmLp(self.apart, presolve=True)
        self._lp.set_cost(self.apart.cost - prices @ self.shared)
        answer = self._lp.solve(self.search.seconds_left())
        self.search.prove((answer.bound + paid) * self.search.model.layout.cost_unit)
        return self._commitment(answer.solutions[0]) if answer.solutions else None

    def solve_holding(self, held: np.ndarray) -> tuple[float, np.ndarray, np.ndarray] | None:
        """The cost, the prices and the commitment of the LP with some switches held."""
        program, values = self.apart, held[self.search.problem.integer_places(self.reduced)]
        lower, upper, integer = program.lower.copy(), program.upper.copy(), program.integer
        lower[integer] = np.fmax(lower[integer], values)
        upper[integer] = np.fmin(upper[integer], values)
        smaller = reduce_program(program.with_bounds(lower, upper))
        known = self.shared @ smaller.settled
        if not (
            solved := self._solve_elastic(smaller.program, self.shared[:, smaller.columns], known)
        ):
            return None
        cost, prices, solution = solved
        return cost, prices, self._commitment(smaller.expand(solution))

    def prices_of_a_sample(self) -> np.ndarray | None:
        """From the LP of every few units in merit order, each scaled up to stand for the others."""
        program, rows = self.apart, len(self.apart.least)
        graph = sp.block_array([[None, program.matrix], [program.matrix.T, None]])
        count, block = connected_components(graph, directed=False)
        size = np.bincount(block[rows:], abs(self.shared).sum(axis=0) * program.upper, count)
        cost = np.bincount(block[rows:], program.cost.clip(0) * program.upper, count)
        price = cost / size.clip(1e-9)
        units = np.unique(block[rows:][program.integer])
        weight = np.ones(count)
        samples = max(min(_SAMPLED_UNITS, len(units)), 1)
        for alike in np.array_split(units[np.argsort(price[units])], samples):
            alike = alike[np.argsort(size[alike])]
            for chosen in alike[np.cumsum(size[alike]) >= size[alike].sum() / 2][:1]:
                weight[alike], weight[chosen] = 0.0, size[alike].sum() / max(size[chosen], 1e-9)
        columns = np.flatnonzero(weight[block[rows:]])
        kept, scale = program.only_rows(weight[block[:rows]] > 0), weight[block[rows:]][columns]
        sides, bounds = (kept.least, kept.most), (kept.lower[columns], kept.upper[columns])
        cost, matrix = kept.cost[columns] * scale, kept.matrix[:, columns]
        sample = Program(cost, matrix, *sides, *bounds, np.zeros(0, dtype=int))
        solved = self._solve_elastic(sample, self.shared[:, columns] * scale, 0.0)
        return solved[1] if solved else None

    def _solve_elastic(
        self, program: Program, shared: sp.sparray, known: np.ndarray | float
    ) -> tuple[float, np.ndarray, np.ndarray] | None:
        """With the shared rows, which may be missed at a high price so that there are prices."""
        count, width, window = shared.shape[0], len(program.cost), self.search.window
        reach, ones = abs(self.shared) @ self.apart.upper, sp.eye_array(count)
        penalty = _PENALTY * window.weight.max() * np.tile(reach, 2)
        elastic = program.with_columns(2 * count, penalty).with_rows(
            sp.hstack([shared, ones * reach, -ones * reach]),
            self.sides[0] - known,
            self.sides[1] - known,
        )
        lp = WarmLp(elastic, presolve=True)
        if not (answer := lp.solve(self.search.seconds_left() / 3)).solutions:
            return None
        prices = lp.multipliers()[len(program.least) :]
        return answer.bound * window.layout.cost_unit, prices, answer.solutions[0][:width]

    def _commitment(self, solution: np.ndarray) -> np.ndarray:
        model = self.search.model
        x = model.nodes_of(self.reduced.expand(solution))
        return model.layout.with_modes(x)[:, model.layout.switches]
