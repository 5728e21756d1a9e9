"""Shrink a program whose statuses are mostly fixed."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.scheduling.model.program import Program

_PASSES = 6
_ROUND_OFF = 1e-10


class Reduced(NamedTuple):
    """`program` is over the `columns` that are left. `settled` holds the others' values, or 0."""

    program: Program
    columns: np.ndarray
    settled: np.ndarray

    def expand(self, solution: np.ndarray) -> np.ndarray:
        whole = self.settled.copy()
        whole[self.columns] = solution
        return whole


def reduce_program(program: Program, keep: Any = ()) -> Reduced:
    """Drop the variables that bounds or rows settle, but for those to `keep`, and the rows
    that cannot bind.

    A broken row is kept, so that only a solver ever declares a program infeasible.
    """
    lower, upper = program.lower, program.upper
    for _ in range(_PASSES):
        before = lower, upper
        lower, upper = _implied_bounds(program, lower, upper)
        if np.array_equal(before, (lower, upper)):
            break
    lowest, highest = _activity(program, lower, upper)
    rows = (lowest < program.least - _ROUND_OFF) | (highest > program.most + _ROUND_OFF)
    free = (lower != upper) | np.isin(np.arange(len(lower)), keep)
    free[program.matrix[rows].indices[:1]] = free[0] = True  # no solver takes an empty program
    settled, columns = np.where(free, 0.0, lower), np.flatnonzero(free)
    matrix = program.matrix[rows]
    known = matrix @ settled
    cost, offset = program.cost[columns], program.offset + float(program.cost @ settled)
    sides = program.least[rows] - known, program.most[rows] - known
    bounds = lower[columns], upper[columns]
    integer = np.searchsorted(columns, program.integer[free[program.integer]])
    smaller = Program(cost, matrix[:, columns], *sides, *bounds, integer, offset)
    return Reduced(smaller, columns, settled)


def _activity(
    program: Program, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    matrix = program.matrix
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    low, high = matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]
    ends = np.minimum(low, high), np.maximum(low, high)
    return np.bincount(row, ends[0], matrix.shape[0]), np.bincount(row, ends[1], matrix.shape[0])


def _implied_bounds(
    program: Program, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the rows that have one free variable, and those that leave theirs no room."""
    matrix = program.matrix
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    lowest, highest = _activity(program, lower, upper)
    free = (lower < upper)[matrix.indices]
    alone = np.bincount(row, free, matrix.shape[0]) == 1
    floor, ceiling = lower.copy(), upper.copy()
    for room, sign in ((program.most - lowest, 1), (highest - program.least, -1)):
        room = np.where(np.abs(room) < _ROUND_OFF, 0.0, room)
        entries = np.flatnonzero(free & ((room == 0) | (alone & (room > 0) & (room < np.inf)))[row])
        at, reach = matrix.indices[entries], room[row[entries]] / np.abs(matrix.data[entries])
        rising = sign * matrix.data[entries] > 0
        np.minimum.at(ceiling, at[rising], (lower[at] + reach)[rising])
        np.maximum.at(floor, at[~rising], (upper[at] - reach)[~rising])
    floor[program.integer] = np.ceil(floor[program.integer] - 1e-9)
    ceiling[program.integer] = np.floor(ceiling[program.integer] + 1e-9)
    agree = floor <= ceiling
    return np.where(agree, floor, lower), np.where(agree, ceiling, upper)
