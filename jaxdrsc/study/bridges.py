"""The branches whose outage splits a network, and the part that each one loses."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from jaxdrsc.study.network import Network


class Bridges:
    """In a depth-first order each subtree is a range of places, and so is one side of a bridge."""

    def __init__(self, network: Network) -> None:
        count, (start, end) = len(network.buses), network.end_rows.T
        graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(count, count))
        order, parent = depth_first_order(graph, 0, directed=False)
        self._place = place = np.argsort(order)
        child = np.where(place[start] > place[end], start, end)
        upper = start + end - child
        # Of parallel circuits only the first is in the tree, so that the others span it.
        candidates = np.flatnonzero(parent[child] == upper)
        in_tree = candidates[np.unique(child[candidates], return_index=True)[1]]
        spans = np.delete(np.arange(len(start)), in_tree)
        highest, size = place.copy(), np.ones(count, dtype=int)
        real = (network.buses >= 0).astype(int)
        np.minimum.at(highest, child[spans], place[upper[spans]])
        for row in order[:0:-1]:
            highest[parent[row]] = min(highest[parent[row]], highest[row])
            size[parent[row]] += size[row]
            real[parent[row]] += real[row]
        self._sides = {
            int(branch): (place[row], place[row] + size[row], 2 * real[row] <= real[0])
            for branch, row in zip(in_tree, child[in_tree], strict=True)
            if highest[row] == place[row]
        }

    def __contains__(self, branch: int | None) -> bool:
        return branch in self._sides

    def loses(self, branch: int | None, rows: np.ndarray) -> np.ndarray:
        """Which of these rows of the buses lie in the part with fewer buses.

        Of two equal parts, the one with the network's first bus stays.
        """
        if branch is None or branch not in self._sides:
            return np.zeros(len(rows), dtype=bool)
        first, last, is_lost = self._sides[branch]
        return ((self._place[rows] >= first) & (self._place[rows] < last)) == is_lost
