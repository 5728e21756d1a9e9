"""Linear inequalities that are added only once a solution breaks them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Cuts(NamedTuple):
    """weights[i] · x[node[i]] ≥ least[i].

    `tag` is for the family that made the cut, to turn its multiplier into a price.
    """

    node: np.ndarray
    weights: np.ndarray
    least: np.ndarray
    tag: np.ndarray

    def where(self, keep: np.ndarray) -> "Cuts":
        return Cuts(*(part[keep] for part in self))

    def untagged(self) -> "Cuts":
        """For joining with another family's."""
        return self._replace(tag=self.node)

    def shortfall(self, x: np.ndarray) -> np.ndarray:
        return self.least - (self.weights * x[self.node]).sum(axis=1)

    def matrix(self, nodes: int) -> sp.csr_array:
        """The same rows over the whole decision matrix, flattened column by column."""
        row, col = np.nonzero(self.weights)
        place = col * (nodes + 1) + self.node[row] + 1
        shape = (len(self.node), self.weights.shape[1] * (nodes + 1))
        return sp.csr_array((self.weights[row, col], (row, place)), shape=shape)


def no_cuts(width: int) -> Cuts:
    return Cuts(np.zeros(0, dtype=int), np.zeros((0, width)), np.zeros(0), np.zeros(0))


def joined(parts: Sequence[Cuts]) -> Cuts:
    filled = [part for part in parts if len(part.node)] or parts[:1]
    return Cuts(*(np.concatenate(arrays) for arrays in zip(*filled, strict=True)))
