"""One variable for the sum of each set of interchangeable continuous ones.

Identical units give such sets. Averaging a solution over them keeps it feasible and keeps its cost,
so the optimum stays the same (Grohe and others, "Dimension Reduction via Colour Refinement").
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.program import Program


class Folded(NamedTuple):
    """`sums` turns a solution of the original into one of `program`, which has the same integers
    in the same order."""

    program: Program
    sums: sp.csr_array


def fold(program: Program) -> Folded:
    rows, columns = _colours(program)
    by_row, sums = summing(rows), summing(columns)
    first = np.unique(columns, return_index=True)[1]
    smaller = Program(
        program.cost[first],
        sp.csr_array(by_row @ program.matrix[:, first]),
        by_row @ program.least,
        by_row @ program.most,
        sums @ program.lower,
        sums @ program.upper,
        columns[program.integer],
        program.offset,
    )
    return Folded(smaller, sums)


def summing(numbers: np.ndarray) -> sp.csr_array:
    """The matrix whose row i adds up the entries that have the number i."""
    return sp.csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))))


def numbered(*keys: np.ndarray) -> np.ndarray:
    """From 0 up, with one number for the entries that agree in every key."""
    order, numbers = np.lexsort(keys), np.zeros(len(keys[0]), dtype=int)
    is_new = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    numbers[order[1:]] = is_new.cumsum()
    return numbers


def _colours(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Rows of one colour have the same entries in columns of the same colours, and the reverse."""
    entries, rng = program.matrix.tocoo(), np.random.default_rng(0)
    own = np.full(len(program.cost), -1)
    own[program.integer] = program.integer
    rows, values = numbered(program.least, program.most), numbered(entries.data)
    columns = numbered(program.cost, program.lower, program.upper, own)

    def refined(colours: np.ndarray, at: np.ndarray, met: np.ndarray) -> np.ndarray:
        """A sum of random 64-bit codes stands for the entries that each one has."""
        kinds, total = numbered(values, met), np.zeros(len(colours), np.uint64)
        np.add.at(total, at, rng.integers(2**64, size=len(kinds), dtype=np.uint64)[kinds])
        return numbered(colours, total)

    while True:
        before = rows.max(), columns.max()
        rows = refined(rows, entries.row, columns[entries.col])
        columns = refined(columns, entries.col, rows[entries.row])
        if before == (rows.max(), columns.max()):
            return rows, columns
