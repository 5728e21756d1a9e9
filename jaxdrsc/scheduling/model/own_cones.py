"""A user's second-order cones, each copied into columns of one node, and held there by tangents.

Tangents to a cone with many arguments close in very slowly. So its columns form a binary tree,
as in Ben-Tal and Nemirovski's construction: the root is the head, the leaves are the arguments,
and each other entry is at least the length of its two children. Each of those small cones needs
only a few tangents. The children of entry i are 2i + 1 and 2i + 2.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cones import NodeCone
from jaxdrsc.scheduling.model.cuts import CONE, Cuts, tags
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.study.own.rows import ARGUMENT

# A cone with less room than this fraction of its length gets a tangent, though it is not broken.
_NEAR = 0.01
# Small cones are held this much closer than they must be, so that one round mends many of them.
_SPARE = 4.0


class OwnCones:
    """`node` and `arguments` have an entry for each row of the cones, as in `Conic`."""

    def __init__(self, layout: Layout, node: np.ndarray, arguments: np.ndarray) -> None:
        self._layout, heads = layout, arguments != ARGUMENT
        self._node, self._size = node[heads], arguments[heads]
        # Each cone takes the first place of its size that is still free at its node.
        key = self._size * (node.max(initial=0) + 1) + self._node
        order, rank = np.argsort(key, kind="stable"), np.zeros(len(key), dtype=int)
        rank[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
        places = layout.cone_sizes
        self._roots = layout.width - np.cumsum((2 * places - 1)[::-1])[::-1]
        self._root = self._roots[np.searchsorted(places, self._size) + rank]

    def __len__(self) -> int:
        return len(self._node)

    def _ends(self) -> list[np.ndarray]:
        """The columns of each cone's head and arguments."""
        pairs = zip(self._root, self._size, strict=True)
        return [root + np.append(0, np.arange(size - 1, 2 * size - 1)) for root, size in pairs]

    def constraints(self, x: cp.Expression, rows: list[cp.Expression]) -> list[cp.Constraint]:
        """The columns copy the cones' `rows`, and those of the places that stay free are 0."""
        flat, is_free = cp.vec(x, "C"), np.zeros(x.shape, dtype=bool)
        is_free[:, self._layout["cones"]] = True
        constraints, start = [], (self._node + 1) * self._layout.width
        for size in np.unique(self._size):
            tree = (start + self._root)[self._size == size, None] + np.arange(2 * size - 1)
            is_free.flat[tree] = False
            parent, child = flat[tree[:, : size - 1].repeat(2)], flat[tree[:, 1:].ravel()]
            constraints += [parent >= child, parent >= -child]
        if len(self):
            ends = np.concatenate(self._ends()) + start.repeat(self._size + 1)
            constraints.append(flat[ends] == cp.hstack(rows))
        return [*constraints, flat[np.flatnonzero(is_free)] == 0] if is_free.any() else []

    def whole(self) -> list[NodeCone]:
        columns = sp.eye_array(self._layout.width, format="csr")
        pairs = zip(self._node.tolist(), self._ends(), strict=True)
        return [NodeCone(node, columns[ends], np.zeros(len(ends))) for node, ends in pairs]

    def cuts(self, x: np.ndarray, tolerance: float) -> Iterator[Cuts]:
        """The tangent to each cone that is broken or nearly so. Its shortfall is the fraction of
        the length that the head lacks. Beyond the `tolerance`, its small cones get theirs too."""
        for size in np.unique(self._size):
            trees = self._roots[self._layout.cone_sizes == size, None] + np.arange(2 * size - 1)
            given = x[:, trees]
            true = _lengths(given)
            unit = true[..., 0].clip(1.0)
            lack = (true[..., 0] - given[..., 0]) / unit
            node, place = np.nonzero((lack > -_NEAR) & (true[..., 0] > 0))
            ends, tree = np.append(0, np.arange(size - 1, 2 * size - 1)), trees[place]
            true, unit, lack = true[node, place], unit[node, place], lack[node, place]
            yield self._tangents(node, tree[:, ends], true[:, ends], unit)
            is_due = (lack > tolerance) & (size > 2)
            cone, entry = np.nonzero(is_due[:, None] & (true[:, : size - 1] > 0))
            small = cone[:, None], np.column_stack([entry, 2 * entry + 1, 2 * entry + 2])
            # What the small cones lack adds up, so each has only a share of the tolerance.
            share = true[:, 0] / true[:, : size - 1].sum(axis=1) / _SPARE
            yield self._tangents(node[cone], tree[small], true[small], (unit * share)[cone])

    def _tangents(
        self, node: np.ndarray, columns: np.ndarray, point: np.ndarray, unit: np.ndarray
    ) -> Cuts:
        """Each row of `point` lies on the surface of its cone, with the head first."""
        slopes = -point / point[:, :1]
        slopes[:, 0] = 1.0
        weights = np.zeros((len(node), self._layout.width))
        np.put_along_axis(weights, columns, slopes / unit[:, None], axis=1)
        return Cuts(node, weights, np.zeros(len(node)), tags(CONE, np.zeros(len(node))))


def _lengths(trees: np.ndarray) -> np.ndarray:
    """With each entry that is no leaf set to the length of its children."""
    trees, end = trees.copy(), trees.shape[-1] // 2
    while end:
        start = end // 2
        children = trees[..., 2 * start + 1 : 2 * end + 1]
        trees[..., start:end], end = np.hypot(children[..., ::2], children[..., 1::2]), start
    return trees
