"""The power flow's Jacobian, with its pattern and its order of elimination found once."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.powerflow.grid import AcGrid

# A grid's factors are too sparse to gain from SuperLU's blocks.
_UNBLOCKED = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
_LEAST_PIVOT = 0.01


class Jacobian:
    """The derivatives of P and Q with respect to the angles and the logarithms of the voltages.

    Each island's slack, which is shared out by `direction`, takes the place of its first angle.
    """

    def __init__(self, grid: AcGrid, direction: np.ndarray) -> None:
        y, size, nodes = grid.admittance, grid.size, np.arange(grid.size)
        self.grid, self._row = grid, np.repeat(nodes, np.diff(y.indptr))
        row, column = np.append(self._row, nodes), np.append(y.indices, nodes)
        reference = grid.network.references[grid.network.node_island]
        sharing, self._is_angle = np.flatnonzero(direction), column != reference[column]
        self._by_slack, self._rows = -direction[sharing], np.concatenate([row, row, sharing])
        columns = np.concatenate([column, column + size, reference[sharing]])
        rows = np.concatenate([self._rows, self._rows + size, nodes + size])
        columns = np.concatenate([columns, columns, nodes + size])
        order = _elimination_order(y.indices.tobytes(), y.indptr.tobytes(), y.indices.dtype)
        # The references come last, since a slack's column is dense.
        order = order[np.argsort(reference[order] == order, kind="stable")]
        self._order = np.column_stack([order + size, order]).ravel()
        self._place = place = np.argsort(self._order)
        entries, self._entry = np.unique(place[columns] * 2 * size + place[rows], False, True)
        starts = np.searchsorted(entries, 2 * size * np.arange(2 * size + 1))
        self._pattern = (entries % (2 * size)).astype(np.int32), starts.astype(np.int32)

    def solver(self, voltage: np.ndarray, holds: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A node that `holds` its voltage has that equation in place of the one for Q.

        A singular matrix raises `RuntimeError`.
        """
        y, own = self.grid.admittance, self.grid.injections(voltage)
        terms = voltage[self._row] * np.conj(y.data * voltage[y.indices])
        by_angle = 1j * np.append(-terms, own) * self._is_angle
        slopes = np.concatenate([by_angle, terms, own, self._by_slack])
        values = np.concatenate([slopes.real, slopes.imag * ~holds[self._rows], holds])
        entries, shape = np.bincount(self._entry, values), (len(self._order),) * 2
        matrix = sp.csc_array((entries, *self._pattern), shape, copy=True)
        matrix.eliminate_zeros()
        factors = splu(matrix, "NATURAL", _LEAST_PIVOT, **_UNBLOCKED)
        return lambda sides: factors.solve(sides[self._order])[self._place]


@lru_cache(maxsize=4)
def _elimination_order(indices: bytes, starts: bytes, kind: np.dtype) -> np.ndarray:
    """By minimum degree. An open branch keeps its entries, so all outages share one order."""
    pattern = np.frombuffer(indices, kind).copy(), np.frombuffer(starts, kind).copy()
    links = sp.csc_array((-np.ones(len(pattern[0])), *pattern))
    dominant = sp.csc_array(links + sp.diags_array(np.diff(pattern[1]) + 1.0))
    return np.argsort(splu(dominant, "MMD_AT_PLUS_A", **_UNBLOCKED).perm_c)
