"""Linear inequalities that are added only once a solution breaks them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

# Each rule in force has the next kind after these.
INDEX, LINE, CONE, FIRST_RULE = range(4)
_NUMBERS = 2**48


class Cuts(NamedTuple):
    """weights[i] · x[node[i]] ≥ least[i].

    A cut is scaled so that its shortfall is a fraction of the limit that it stands for. Its `tag`
    holds its `kind`, and its `number` within that kind: a contingency, a line's limit or a bus.
    """

    node: np.ndarray
    weights: np.ndarray
    least: np.ndarray
    tag: np.ndarray

    @property
    def kind(self) -> np.ndarray:
        return self.tag // _NUMBERS

    @property
    def number(self) -> np.ndarray:
        return self.tag % _NUMBERS

    @property
    def of_index(self) -> np.ndarray:
        """Which cuts hold the stability index, intact or after an outage."""
        return self.kind == INDEX

    def where(self, keep: np.ndarray) -> "Cuts":
        return Cuts(*(part[keep] for part in self))

    def shortfall(self, x: np.ndarray) -> np.ndarray:
        return self.least - np.einsum("ij,ij->i", self.weights, x[self.node])

    def matrix(self, nodes: int) -> sp.csr_array:
        return node_rows(self.node, self.weights, nodes)


def tags(kind: int, numbers: np.ndarray) -> np.ndarray:
    return kind * _NUMBERS + numbers.astype(np.int64)


def node_rows(node: np.ndarray, weights: np.ndarray, nodes: int) -> sp.csr_array:
    """Weights on single nodes, as rows over the decision matrix flattened column by column."""
    row, col = np.nonzero(weights)
    starts = np.searchsorted(row, np.arange(len(node) + 1))
    shape = (len(node), weights.shape[1] * (nodes + 1))
    return sp.csr_array((weights[row, col], col * (nodes + 1) + node[row] + 1, starts), shape)


def stability_cuts(node: np.ndarray, weights: np.ndarray, least: np.ndarray) -> Cuts:
    return Cuts(node, weights, least, np.zeros(len(node), dtype=int))


def no_cuts(width: int) -> Cuts:
    return stability_cuts(np.zeros(0, dtype=int), np.zeros((0, width)), np.zeros(0))


def joined(parts: Sequence[Cuts]) -> Cuts:
    return Cuts(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
