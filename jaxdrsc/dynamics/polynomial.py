"""Stability without eigenvalues: characteristic polynomials, and Routh's test.

The last axis of every array runs over many small problems, so that each step is one long loop.
"""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# A matrix whose determinant takes more products than this is too dense to expand.
_MOST_PRODUCTS = 4000
Step = tuple[int, list[tuple[frozenset[int], int]]]


@lru_cache(maxsize=32)
def expansion(pattern: tuple[tuple[bool, ...], ...]) -> list[Step] | None:
    """How to expand a determinant with this pattern of entries, one column at a time.

    Each step is a column, with the minors so far, by their rows, and the row that extends each.
    The column that leaves the fewest minors goes first.
    """
    rows_of = [frozenset(np.flatnonzero(column).tolist()) for column in np.transpose(pattern)]
    left, minors = set(range(len(pattern))), {frozenset[int]()}
    steps: list[Step] = []

    def extensions(column: int) -> list[tuple[frozenset[int], int]]:
        due = set(range(len(pattern))).difference(*(rows_of[c] for c in left - {column}))
        return [(m, row) for m in minors for row in rows_of[column] - m if due <= m | {row}]

    while left:
        column = min(left, key=lambda c: len({minor | {row} for minor, row in extensions(c)}))
        steps.append((column, extensions(column)))
        left.remove(column)
        minors = {minor | {row} for minor, row in steps[-1][1]}
        if sum(len(products) for _, products in steps) > _MOST_PRODUCTS:
            return None
    return steps


def characteristic(
    fixed: Any, line: Any, is_entry: np.ndarray
) -> dict[tuple[int, int], Any] | None:
    """The coefficient of each sᵏ·yᵐ in det(s·I − fixed − y·line), or None for a dense matrix.

    `is_entry` marks where `fixed` and `line` are not zero. Nothing is divided, and nothing cancels
    that does not in the determinant, so time scales far apart cost no accuracy. The arrays may be
    NumPy's or JAX's. On a CPU, NumPy is much the faster.
    """
    pattern = is_entry.any(axis=0) | np.eye(len(fixed), dtype=bool)
    if (steps := expansion(tuple(map(tuple, pattern.tolist())))) is None:
        return None
    minors: dict[frozenset[int], dict] = {frozenset(): {(0, 0): 1.0}}
    for done, (column, products) in enumerate(steps):
        swaps = sum(earlier > column for earlier, _ in steps[:done])
        larger: dict[frozenset[int], dict] = defaultdict(dict)
        for rows, row in products:
            sign = (-1.0) ** (swaps + sum(other > row for other in rows))
            terms = [(1, 0, sign)] * (row == column) + [
                (0, m, -sign * matrix[row, column])
                for m, matrix in enumerate((fixed, line))
                if is_entry[m, row, column]
            ]
            total = larger[rows | {row}]
            for (k, m), coefficient in minors[rows].items():
                for more_k, more_m, entry in terms:
                    if (power := (k + more_k, m + more_m)) in total:
                        total[power] += coefficient * entry
                    else:
                        total[power] = coefficient * entry
        minors = larger
    return next(iter(minors.values()))


def is_hurwitz(coefficients: list[Float[Array, " b"]]) -> Bool[Array, " b"]:
    """Whether every root has a negative real part. The last and highest coefficient is 1."""
    falling = coefficients[::-1]
    upper, lower = falling[::2], falling[1::2]
    stable = jnp.ones(coefficients[0].shape, dtype=bool)
    while lower:
        stable &= lower[0] > 0
        pivot = upper[0] / lower[0]
        padded: list[Any] = [*lower[1:], 0.0]
        upper, lower = lower, [a - pivot * b for a, b in zip(upper[1:], padded, strict=False)]
    return stable
