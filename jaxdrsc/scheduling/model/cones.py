"""Second-order cones on one node's decisions. Clarabel holds them whole, and an LP by tangents."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class NodeCone(NamedTuple):
    """y[0] ≥ ‖y[1:]‖, where y = weights · x[node] + offset. With one row it is linear."""

    node: int
    weights: sp.csr_array
    offset: np.ndarray

    def raised(self, by: float) -> "NodeCone":
        """With y[0] that much above the norm."""
        return self._replace(offset=self.offset - by * (np.arange(len(self.offset)) == 0))
