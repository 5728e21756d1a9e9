"""An AC dispatch in blocks of periods, which are joined only where a row ties them together.

Ipopt's work grows faster than the number of periods. So each period is solved alone, without the
inequalities that span several, such as ramps. The periods of one that is then broken are joined and
solved again. Once none is broken, the blocks' optima are together a local optimum of the whole.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.optimal import AcOptimum, Dispatchable, solve_optimal
from jaxdrsc.runtime.processes import map_processes
from jaxdrsc.runtime.usage import add_usage, recorded

# On a grid with fewer nodes, all periods at once are as fast as one after another.
_LEAST_NODES = 100
# From this many nodes, a period takes longer than starting a process does.
_NODES_FOR_WORKERS = 1000
# After so many rounds of joining, every row joins its periods, whether it is broken or not.
_MOST_JOINS = 6
_MET = 1e-8


class _Block(NamedTuple):
    """Places in the whole problem."""

    periods: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    rated: np.ndarray


class _Task(NamedTuple):
    grid: AcGrid
    problem: Dispatchable
    z: np.ndarray
    voltage: np.ndarray
    earlier: AcOptimum | None
    deadline: float


class Blocks:
    """Solves one problem again and again, as it gains rows and ratings at their ends.

    `period_of` holds the period of each entry of z, or −1 for one that belongs to several.
    """

    def __init__(self, grid: AcGrid, period_of: np.ndarray, periods: int, workers: int) -> None:
        self._grid, self._period_of = grid, period_of.clip(0)
        self._workers = workers if grid.size >= _NODES_FOR_WORKERS else 1
        is_split = grid.size >= _LEAST_NODES and (period_of >= 0).all()
        self._label = np.arange(periods) * is_split
        self._solved: dict[bytes, tuple[Dispatchable, AcOptimum]] = {}

    def solve(
        self,
        problem: Dispatchable,
        z: np.ndarray,
        voltage: np.ndarray,
        seconds_left: Callable[[], float],
    ) -> AcOptimum | None:
        count, entries = len(self._label), problem.matrix.tocoo()
        places = entries.row, self._period_of[entries.col]
        touches = sp.csr_array((np.abs(entries.data), places), (len(problem.least), count))
        touches.eliminate_zeros()
        self._join(touches[problem.least == problem.most])
        joins = 0
        while True:
            blocks = self._blocks(problem, touches)
            whole = self._solve_each(problem, blocks, z, voltage, time.time() + seconds_left())
            if whole is None:
                return None
            z, voltage, values = whole.z, whole.voltage, problem.matrix @ whole.z
            is_broken = (values < problem.least - _MET) | (values > problem.most + _MET)
            is_broken[np.concatenate([block.rows for block in blocks])] = False
            if not is_broken.any():
                return whole
            joins += 1
            self._join(touches[is_broken] if joins < _MOST_JOINS else touches)

    def _join(self, touches: sp.csr_array) -> None:
        links = touches.T @ touches + sp.csr_array(np.equal.outer(self._label, self._label))
        self._label = connected_components(links, directed=False)[1]

    def _blocks(self, problem: Dispatchable, touches: sp.csr_array) -> list[_Block]:
        blocks, spans = [], np.diff(touches.indptr)
        for label in np.unique(self._label):
            is_own = self._label == label
            inside = np.diff(sp.csr_array(touches[:, np.flatnonzero(is_own)]).indptr)
            # A row with no entry at all is the first block's.
            is_row = (inside == spans) & ((spans > 0) | (label == 0))
            masks = is_own, is_own[self._period_of], is_row, is_own[problem.rated[:, 0]]
            blocks.append(_Block(*map(np.flatnonzero, masks)))
        return blocks

    def _solve_each(
        self,
        problem: Dispatchable,
        blocks: list[_Block],
        z: np.ndarray,
        voltage: np.ndarray,
        deadline: float,
    ) -> AcOptimum | None:
        """A block whose last optimum meets all that it has gained since is not solved again."""
        parts, tasks = {}, {}
        for block in sorted(blocks, key=lambda block: -len(block.periods)):
            key = block.periods.tobytes()
            parts[key] = part = _part(problem, block, self._grid.size)
            before, earlier = self._solved.get(key, (part, None))
            if earlier is None or not _still_holds(self._grid, before, earlier, part):
                start = z[block.columns], voltage[block.periods]
                tasks[key] = _Task(self._grid, part, *start, earlier, deadline)
        answers = map_processes(_solve, list(tasks.values()), self._workers)
        for key, (optimum, usage) in zip(tasks, answers, strict=True):
            add_usage(usage)
            self._solved.pop(key, None)
            if optimum:
                self._solved[key] = parts[key], optimum
        if not all(key in self._solved for key in parts):
            return None
        z, voltage, price = z.copy(), voltage.copy(), np.zeros(voltage.shape, dtype=complex)
        row_price, overload = np.zeros(len(problem.least)), np.zeros(len(problem.rated))
        for block in blocks:
            own = self._solved[block.periods.tobytes()][1]
            z[block.columns], voltage[block.periods] = own.z, own.voltage
            price[block.periods] = own.price
            row_price[block.rows[: len(own.row_price)]] = own.row_price
            overload[block.rated[: len(own.overload)]] = own.overload
        return AcOptimum(z, voltage, price, row_price, overload)


def _part(problem: Dispatchable, block: _Block, size: int) -> Dispatchable:
    periods, columns, rows, rated = block
    nodes, (period, end) = (
        (periods[:, None] * size + np.arange(size)).ravel(),
        problem.rated[rated].T,
    )
    return replace(
        problem,
        cost=problem.cost[columns],
        matrix=problem.matrix[rows][:, columns],
        least=problem.least[rows],
        most=problem.most[rows],
        lower=problem.lower[columns],
        upper=problem.upper[columns],
        fixed=problem.fixed[nodes],
        effect=problem.effect[nodes][:, columns],
        rated=np.column_stack([np.searchsorted(periods, period), end]),
        overload_cost=problem.overload_cost[periods],
    )


def _still_holds(grid: AcGrid, before: Dispatchable, optimum: AcOptimum, now: Dispatchable) -> bool:
    old, (period, end) = len(before.least), now.rated[len(before.rated) :].T
    flow_mva = np.abs(grid.ends.power(optimum.voltage))[period, end] * grid.network.base_mva
    return bool(
        np.array_equal(before.least, now.least[:old])
        and (before.matrix != now.matrix[:old]).nnz == 0
        and (now.matrix[old:] @ optimum.z >= now.least[old:]).all()
        and (flow_mva < np.tile(grid.rating_mva, 2)[end] * (1 - 1e-5)).all()
    )


def _solve(task: _Task) -> tuple[AcOptimum | None, dict]:
    """A warm start that fails gets a second, cold one."""
    given = *task[:4], lambda: task.deadline - time.time()
    with recorded() as usage:
        optimum = solve_optimal(*given, task.earlier)
        return optimum or (task.earlier and solve_optimal(*given)), usage
