"""The branches whose outage splits a network, and the part that each one loses."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from jaxdrsc.study.network import Network


class Bridges:
    """In a depth-first order each subtree is a range of places, and so is one side of a bridge."""

    def __init__(self, network: Network) -> None:
        count, (start, end) = len(network.buses) + 1, network.end_rows.T
        # A root above the first bus of each island makes one tree of them all.
        first = np.unique(network.island, return_index=True)[1]
        places = np.append(start, np.full(len(first), count - 1)), np.append(end, first)
        graph = sp.csr_array((np.ones(len(places[0])), places), shape=(count, count))
        order, parent = depth_first_order(graph, count - 1, directed=False)
        self._place = place = np.argsort(order)
        self._island, self._branch_island = network.island, network.branch_island
        child = np.where(place[start] > place[end], start, end)
        upper = start + end - child
        # Of parallel circuits only the first is in the tree, so that the others span it.
        candidates = np.flatnonzero(parent[child] == upper)
        in_tree = candidates[np.unique(child[candidates], return_index=True)[1]]
        spans = np.delete(np.arange(len(start)), in_tree)
        highest, size = place.copy(), np.ones(count, dtype=int)
        real = np.append(network.buses >= 0, 0)
        np.minimum.at(highest, child[spans], place[upper[spans]])
        for row in order[:0:-1]:
            highest[parent[row]] = min(highest[parent[row]], highest[row])
            size[parent[row]] += size[row]
            real[parent[row]] += real[row]
        whole = real[first][network.island]
        self._sides = {
            int(branch): (place[row], place[row] + size[row], 2 * real[row] <= whole[row])
            for branch, row in zip(in_tree, child[in_tree], strict=True)
            if highest[row] == place[row]
        }

    def __contains__(self, branch: int | None) -> bool:
        return branch in self._sides

    def loses(self, branch: int | None, rows: np.ndarray) -> np.ndarray:
        """Which of these rows of the buses lie in the part with fewer buses.

        Of two equal parts, the one with the island's first bus stays.
        """
        if branch is None or branch not in self._sides:
            return np.zeros(len(rows), dtype=bool)
        first, last, is_lost = self._sides[branch]
        is_below = (self._place[rows] >= first) & (self._place[rows] < last)
        return (is_below == is_lost) & (self._island[rows] == self._branch_island[branch])
