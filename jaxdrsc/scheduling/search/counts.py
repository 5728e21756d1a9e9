"""A relaxation in which only the number of machines of each size that are online is whole.

A branch on one machine of several like ones proves nothing, since another takes its place. A branch
on their number does. Which of them run is then nearly always an easy choice.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.symmetry import fold, numbered, summing
from jaxdrsc.study.units import column

_ALIKE_IN = ("p_min_mw", "p_max_mw", "min_up_h", "min_down_h")


def size_classes(layout: Layout, places: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A number for each integer at these places, shared by the statuses of one size in one node.

    Machines with other minimum times cannot take each other's places, so they count apart.
    """
    sizes = (column(layout.study.sources, name) for name in _ALIKE_IN)
    kinds = -1 - np.arange(layout.width)
    kinds[layout["online"]] = numbered(*sizes)
    return numbered(kinds[places[1]], places[0])


class Counted:
    """The integers of `program` are the sums of the original's over each of the `classes`."""

    def __init__(self, original: Program, classes: np.ndarray) -> None:
        self._original, width = original, len(original.cost)
        self._counts = counts = (
            summing(classes) @ sp.eye_array(width, format="csr")[original.integer]
        )
        size = counts.shape[0]
        rest, by_count = _in_counts(original.matrix, counts)
        extended = replace(
            original.with_columns(size),
            matrix=sp.hstack([rest, by_count], format="csr"),
            lower=np.append(original.lower, counts @ original.lower),
            upper=np.append(original.upper, counts @ original.upper),
            integer=width + np.arange(size),
        )
        definitions = sp.hstack([counts, -sp.eye_array(size)])
        self.program, self._sums = fold(extended.with_rows(definitions, 0.0, 0.0))

    def from_original(self, solution: np.ndarray) -> np.ndarray:
        return np.asarray(self._sums @ np.append(solution, (self._counts @ solution).round()))

    def with_counts_of(self, solution: np.ndarray) -> Program:
        """The original, with as many machines of each size online as in this relaxed solution."""
        counts = solution[self.program.integer].round()
        return self._original.with_rows(self._counts, counts, counts)


def _in_counts(matrix: sp.csr_array, counts: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """The matrix as rest + by_count·counts. A row that weighs a whole class alike takes its count,
    which is where a solver's rounding cuts come from."""
    members = counts.sum(axis=1)
    shared = counts[members > 1]
    first = shared.indices[shared.indptr[:-1]]
    leading = matrix[:, first]
    differing = abs(matrix - leading @ shared) @ shared.T
    alike = leading - leading.multiply(differing != 0)
    by_count = alike @ sp.eye_array(len(members), format="csr")[members > 1]
    return sp.csr_array(matrix - alike @ shared), sp.csr_array(by_count)
