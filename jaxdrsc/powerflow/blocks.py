"""An AC dispatch in blocks of periods, which are joined only where a row ties them together.

Ipopt's work grows faster than the number of periods. So each period is solved alone, without the
inequalities that span several, such as ramps. The periods of one that is then broken are joined and
solved again. Once none is broken, the blocks' optima are together a local optimum of the whole.

On a large grid even a few periods together take too long. There each period instead gets an equal
share of the room that such a row has at the first point. All rows then hold, at some extra cost.
"""

import time
from collections.abc import Callable, Sequence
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
# From this many nodes, in one period or in the states after outages, other processes pay.
_NODES_FOR_WORKERS = 1000
_NODES_FOR_SHARING = 1000
# After so many rounds of joining, every row joins its periods, whether it is broken or not.
_MOST_JOINS = 6
_MET = 1e-8


class Owners(NamedTuple):
    """The grid and the period of each state, and the period of each entry of z. That is −1 for one
    that belongs to several."""

    grids: Sequence[AcGrid]
    of_states: np.ndarray
    of_entries: np.ndarray


class _Block(NamedTuple):
    """Places in the whole problem, and its `share` of the periods that each of its rows spans."""

    share: np.ndarray
    states: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    rated: np.ndarray


class _Task(NamedTuple):
    grids: list[AcGrid]
    problem: Dispatchable
    z: np.ndarray
    voltage: np.ndarray
    earlier: AcOptimum | None
    deadline: float


class Blocks:
    """Solves one problem again and again, as it gains rows, ratings and states at their ends."""

    def __init__(self, workers: int) -> None:
        self._workers, self._label = workers, np.zeros(0, dtype=int)
        self._solved: dict[bytes, tuple[Dispatchable, AcOptimum]] = {}

    def solve(
        self,
        problem: Dispatchable,
        owners: Owners,
        z: np.ndarray,
        voltage: np.ndarray,
        seconds_left: Callable[[], float],
    ) -> AcOptimum | None:
        count, grid = owners.of_states.max() + 1, owners.grids[0]
        is_large = grid.size >= _LEAST_NODES or len(owners.grids) > count
        is_split = is_large and (owners.of_entries >= 0).all()
        if not len(self._label):
            self._label, self._first_z = np.arange(count), z
        self._is_split, self._owners = (
            is_split,
            owners._replace(of_entries=owners.of_entries.clip(0)),
        )
        entries = sp.hstack([problem.matrix, problem.on_voltage], format="coo")
        period = np.append(self._owners.of_entries, owners.of_states.repeat(grid.width))
        places = entries.row, period[entries.col]
        touches = sp.csr_array((np.abs(entries.data), places), (len(problem.least), count))
        touches.eliminate_zeros()
        self._join(touches[problem.least == problem.most])
        joins = 0
        while True:
            blocks = self._blocks(problem, touches)
            whole = self._solve_each(problem, blocks, z, voltage, time.time() + seconds_left())
            if whole is None:
                return None
            z, voltage, values = whole.z, whole.voltage, problem.values(whole.z, whole.voltage)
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
        labels, (_, of_states, of_entries) = self._label * self._is_split, self._owners
        is_shared = self._owners.grids[0].size >= _NODES_FOR_SHARING
        for label in np.unique(labels):
            is_own = labels == label
            inside = np.diff(sp.csr_array(touches[:, np.flatnonzero(is_own)]).indptr)
            # A row with no entry at all is the first block's.
            is_row = (inside == spans) & ((spans > 0) | (label == 0))
            is_row |= is_shared & (inside > 0)
            has_state = is_own[of_states]
            masks = has_state, is_own[of_entries], is_row, has_state[problem.rated[:, 0]]
            share = np.divide(inside, spans, np.ones(len(spans)), where=spans > 0)[is_row]
            blocks.append(_Block(share, *map(np.flatnonzero, masks)))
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
        parts, tasks, grid = {}, {}, self._owners.grids[0]
        for block in sorted(blocks, key=lambda block: -len(block.states)):
            key, grids = block.states.tobytes(), [self._owners.grids[i] for i in block.states]
            parts[key] = part = _part(problem, block, grid, self._first_z)
            before, earlier = self._solved.get(key, (part, None))
            if earlier is None or not _still_holds(grids, before, earlier, part):
                start = z[block.columns], voltage[block.states]
                tasks[key] = _Task(grids, part, *start, earlier, deadline)
        after_outages = len(voltage) - len(self._label)
        is_slow = grid.size * max(after_outages, 1) >= _NODES_FOR_WORKERS
        answers = map_processes(_solve, list(tasks.values()), self._workers if is_slow else 1)
        for key, (optimum, usage) in zip(tasks, answers, strict=True):
            add_usage(usage)
            self._solved.pop(key, None)
            if optimum:
                self._solved[key] = parts[key], optimum
        if not all(key in self._solved for key in parts):
            return None
        z, voltage, price = z.copy(), voltage.copy(), np.zeros((len(voltage), grid.size), complex)
        row_price, overload = np.zeros(len(problem.least)), np.zeros(len(problem.rated))
        for block in blocks:
            own = self._solved[block.states.tobytes()][1]
            z[block.columns], voltage[block.states] = own.z, own.voltage
            price[block.states] = own.price
            row_price[block.rows[: len(own.row_price)]] = own.row_price
            overload[block.rated[: len(own.overload)]] = own.overload
        return AcOptimum(z, voltage, price, row_price, overload)


def _part(problem: Dispatchable, block: _Block, grid: AcGrid, first_z: np.ndarray) -> Dispatchable:
    share, states, columns, rows, rated = block
    first_z, matrix = np.pad(first_z, (0, len(problem.cost) - len(first_z))), problem.matrix[rows]
    own, whole = matrix[:, columns] @ first_z[columns], matrix @ first_z
    least, most = (
        np.where(share < 1, own + share * (side[rows] - whole), side[rows])
        for side in (problem.least, problem.most)
    )
    nodes, voltages = (
        (states[:, None] * n + np.arange(n)).ravel() for n in (grid.size, grid.width)
    )
    state, end = problem.rated[rated].T
    return replace(
        problem,
        cost=problem.cost[columns],
        matrix=matrix[:, columns],
        least=least,
        most=most,
        lower=problem.lower[columns],
        upper=problem.upper[columns],
        fixed=problem.fixed[nodes],
        effect=problem.effect[nodes][:, columns],
        rated=np.column_stack([np.searchsorted(states, state), end]),
        overload_cost=problem.overload_cost[states],
        on_voltage=problem.on_voltage[rows][:, voltages],
    )


def _still_holds(
    grids: list[AcGrid], before: Dispatchable, optimum: AcOptimum, now: Dispatchable
) -> bool:
    old, (state, end) = len(before.least), now.rated[len(before.rated) :].T
    loading = np.array(
        [grid.end_loading(v) for grid, v in zip(grids, optimum.voltage, strict=True)]
    )
    was = before.least, before.most, before.lower, before.upper
    return bool(
        all(map(np.array_equal, was, (now.least[:old], now.most[:old], now.lower, now.upper)))
        and (before.matrix != now.matrix[:old]).nnz == 0
        and (before.on_voltage != now.on_voltage[:old]).nnz == 0
        and (now.values(optimum.z, optimum.voltage)[old:] >= now.least[old:]).all()
        and (loading[state, end] < 1 - 1e-5).all()
    )


def _solve(task: _Task) -> tuple[AcOptimum | None, dict]:
    """A warm start that fails gets a second, cold one."""
    given = *task[:4], lambda: task.deadline - time.time()
    with recorded() as usage:
        optimum = solve_optimal(*given, task.earlier)
        return optimum or (task.earlier and solve_optimal(*given)), usage
