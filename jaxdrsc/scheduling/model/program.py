"""The model's linear part as plain arrays, which is what the MIP solvers are given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost·z + offset: least ≤ matrix·z ≤ most, lower ≤ z ≤ upper, z[integer] whole."""

    cost: np.ndarray
    matrix: sp.csr_array
    least: np.ndarray
    most: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    offset: float = 0.0

    def with_rows(self, rows: sp.sparray, least: Any, most: Any = np.inf) -> "Program":
        rows = sp.csr_array(rows, copy=True)
        rows.eliminate_zeros()
        rows.resize(rows.shape[0], len(self.cost))
        return replace(
            self,
            matrix=sp.vstack([self.matrix, rows], format="csr"),
            least=np.append(self.least, np.broadcast_to(least, rows.shape[0])),
            most=np.append(self.most, np.broadcast_to(most, rows.shape[0])),
        )

    def only_rows(self, keep: np.ndarray) -> "Program":
        return replace(self, matrix=self.matrix[keep], least=self.least[keep], most=self.most[keep])

    def with_bounds(self, lower: np.ndarray, upper: np.ndarray) -> "Program":
        return replace(self, lower=lower, upper=upper)

    def with_columns(self, count: int, cost: Any = 0.0) -> "Program":
        """Further continuous variables between 0 and 1."""
        return replace(
            self,
            cost=np.append(self.cost, np.broadcast_to(cost, count)),
            matrix=sp.hstack([self.matrix, sp.csr_array((len(self.least), count))], format="csr"),
            lower=np.append(self.lower, np.zeros(count)),
            upper=np.append(self.upper, np.ones(count)),
        )


def linear_part(data: dict[str, Any], integer: np.ndarray) -> Program:
    """From CVXPY's A·z + s = b. Cones are left out, and rows of one variable become bounds."""
    equal, count = data["dims"].zero, data["dims"].zero + data["dims"].nonneg
    matrix, most = sp.csr_array(data["A"])[:count], data["b"][:count]
    matrix.eliminate_zeros()
    least = np.where(np.arange(count) < equal, most, -np.inf)
    single = np.diff(matrix.indptr) == 1
    bounds = matrix[single]
    ends = np.array([least[single], most[single]]) / bounds.data
    lower, upper = np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf)
    np.maximum.at(lower, bounds.indices, ends.min(axis=0))
    np.minimum.at(upper, bounds.indices, ends.max(axis=0))
    rest = ~single
    return Program(data["c"], matrix[rest], least[rest], most[rest], lower, upper, integer)
