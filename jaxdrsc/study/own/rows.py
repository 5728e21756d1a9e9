"""A user's constraints as arrays, and their copies along the scenarios of a tree.

They act on z, which holds `width` values for each hour: all units' statuses, then their outputs,
and, if the function takes `features`, the equivalent MW of each block of gfl units.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

# What `Conic.arguments` holds for a row that is not the head of a cone.
LINEAR = 0
ARGUMENT = -1


class Conic(NamedTuple):
    """The rows that need variables v of their own, or a cone, on s = most − matrix·z − own·v.

    A linear row has s ≥ 0. The head of a cone is followed by so many `arguments`, and its s is at
    least the length of theirs. Rows that share a variable or a cone form a `part`, which reads z
    from its `first` hour to its `last`. A part holds along a scenario if some v makes it hold.
    `number` is 0 for the rows that define `features`.
    """

    matrix: sp.csr_array
    own: sp.csr_array
    most: np.ndarray
    arguments: np.ndarray
    number: np.ndarray
    part: np.ndarray
    first: np.ndarray
    last: np.ndarray


class Rows(NamedTuple):
    """matrix·z ≤ most. All that needs more than such rows is in `conic`.

    Each row was divided by its `size`. It came from the user's constraint `number`, from 1.
    """

    matrix: sp.csr_array
    most: np.ndarray
    size: np.ndarray
    number: np.ndarray
    width: int
    conic: Conic | None = None

    @property
    def last_hour(self) -> np.ndarray:
        entries, last = self.matrix.tocoo(), np.zeros(len(self.most), dtype=int)
        np.maximum.at(last, entries.row, entries.col // self.width)
        return last

    def along(self, hour: np.ndarray, parent: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
        """Each row once for each scenario of a tree: its number, and its weights on the nodes.

        Terms in hours before or after the tree are left out, and so are rows with no other.
        """
        inside = self._inside(self.matrix, hour)
        is_empty = np.diff(self.matrix.indptr) == 0  # it may still be impossible
        kept = np.flatnonzero((np.diff(inside.indptr) > 0) | is_empty)
        row, node = _copies(kept, self.last_hour, hour)
        return row, self._on_nodes(inside[row], node, hour, parent)

    def conic_along(
        self, hour: np.ndarray, parent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
        """The same for the parts of `conic`, with the node where each copy of a row ends."""
        conic = self.conic
        assert conic is not None
        kept = np.flatnonzero((conic.first <= hour[-1]) & (conic.last >= hour[0]))
        row, node = _copies(kept, conic.last, hour)
        order = np.lexsort((row, node))  # a cone's rows stay together
        row, node = row[order], node[order]
        return row, node, self._on_nodes(self._inside(conic.matrix, hour)[row], node, hour, parent)

    def _inside(self, matrix: sp.csr_array, hour: np.ndarray) -> sp.csr_array:
        return matrix[:, int(hour[0]) * self.width : (int(hour[-1]) + 1) * self.width]

    def _on_nodes(
        self, inside: sp.csr_array, node: np.ndarray, hour: np.ndarray, parent: np.ndarray
    ) -> sp.csr_array:
        """Each term goes to the ancestor of its row's node that has the term's hour."""
        entries = inside.tocoo()
        depth, place = np.divmod(entries.col, self.width)
        node = node[entries.row]
        while (is_later := hour[node] > hour[0] + depth).any():
            node[is_later] = parent[node[is_later]]
        shape = inside.shape[0], len(hour) * self.width
        return sp.csr_array((entries.data, (entries.row, node * self.width + place)), shape)


def for_each_node(own: sp.sparray, node: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Rows that end at different nodes get separate variables. Also gives the column of each."""
    entries, count = sp.coo_array(own), max(own.shape[1], 1)
    used, place = np.unique(node[entries.row] * count + entries.col, return_inverse=True)
    return sp.csr_array((entries.data, (entries.row, place)), (len(node), len(used))), used % count


def _copies(kept: np.ndarray, last: np.ndarray, hour: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row is repeated for each node of its last hour, or of the tree's if that comes sooner."""
    anchor = last[kept].clip(hour[0], hour[-1])
    starts, stops = (np.searchsorted(hour, anchor, side) for side in ("left", "right"))
    node = np.concatenate([np.zeros(0, dtype=int), *map(np.arange, starts, stops)])
    return kept.repeat(stops - starts), node
