"""A user's CVXPY constraints on statuses and outputs, as rows of a matrix.

Rows pass through every part of the search, and the audit checks them without a solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.own.portable import Portable

_WIDEST_RANGE = 1e9


class Rows(NamedTuple):
    """matrix·z ≤ most, where z holds each hour's statuses and then its outputs, for all units.

    Each row was divided by its `size`. It came from the user's constraint `number`, from 1.
    """

    matrix: sp.csr_array
    most: np.ndarray
    size: np.ndarray
    number: np.ndarray
    width: int

    @property
    def last_hour(self) -> np.ndarray:
        entries, last = self.matrix.tocoo(), np.zeros(len(self.most), dtype=int)
        np.maximum.at(last, entries.row, entries.col // self.width)
        return last

    def along(self, hour: np.ndarray, parent: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
        """Each row once for each scenario of a tree: its number, and its weights on the nodes.

        Terms in hours before or after the tree are left out, and so are rows with no other.
        """
        first, end = int(hour[0]), int(hour[-1])
        inside = self.matrix[:, first * self.width : (end + 1) * self.width]
        is_empty = np.diff(self.matrix.indptr) == 0  # it may still be impossible
        kept = np.flatnonzero((np.diff(inside.indptr) > 0) | is_empty)
        anchor = self.last_hour[kept].clip(first, end)
        starts, stops = (np.searchsorted(hour, anchor, side) for side in ("left", "right"))
        row = kept.repeat(stops - starts)
        node = np.concatenate([np.zeros(0, dtype=int), *map(np.arange, starts, stops)])
        entries = inside[row].tocoo()
        depth, place = np.divmod(entries.col, self.width)
        node = node[entries.row]
        while (is_later := hour[node] > first + depth).any():
            node[is_later] = parent[node[is_later]]
        shape = len(row), len(hour) * self.width
        return row, sp.csr_array((entries.data, (entries.row, node * self.width + place)), shape)


class OwnConstraints:
    """The function is called once for each number of hours."""

    def __init__(self, function: Callable[..., Any], units: int) -> None:
        self._function, self._units = Portable(function, "constraint function"), units
        self.name = self._function.name
        self._rows: dict[int, Rows] = {}

    def rows(self, hours: int, units: int) -> Rows:
        """Units that were appended since, such as a condenser on trial, have no part in them."""
        if hours not in self._rows:
            self._require_unchanged()
            self._rows[hours] = self._compile(hours, self._units)
        rows = self._rows[hours]
        block, unit = np.divmod(rows.matrix.indices, self._units)
        entries = rows.matrix.data, block * units + unit, rows.matrix.indptr
        matrix = sp.csr_array(entries, (len(rows.most), hours * 2 * units))
        return rows._replace(matrix=matrix, width=2 * units)

    def _require_unchanged(self) -> None:
        for hours, first in list(self._rows.items())[:1]:
            again = self._compile(hours, self._units)
            same = np.array_equal(first.most, again.most) and not (first.matrix != again.matrix).nnz
            if not same:
                raise StudyError(
                    f"{self.name} no longer gives the constraints that it gave with_constraints; "
                    "call that again after changing a value that it uses, or bind that value"
                )

    def _compile(self, hours: int, units: int) -> Rows:
        import cvxpy as cp  # slow to import

        z = cp.Variable(hours * 2 * units)
        table = cp.reshape(z, (hours, 2 * units), order="C")
        try:
            given = self._function(table[:, :units], table[:, units:])
            given = [given] if isinstance(given, cp.Constraint) or given is None else list(given)
        except Exception as error:
            raise StudyError(
                f"{self.name} fails on {hours} hours by {units} units: {error!r}"
            ) from error
        if not given:
            raise StudyError(f"{self.name} returns no constraints")
        parts = [
            _inequalities(constraint, z, f"constraint {number} of {self.name}")
            for number, constraint in enumerate(given, 1)
        ]
        matrix = sp.vstack([matrix for matrix, _ in parts], format="csr")
        most = np.concatenate([most for _, most in parts])
        number = np.arange(1, len(parts) + 1).repeat([len(most) for _, most in parts])
        size = _sizes(matrix, units)
        matrix = sp.csr_array(sp.diags_array(1 / size) @ matrix)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        bounded = most < np.inf
        return Rows(
            matrix[bounded], (most / size)[bounded], size[bounded], number[bounded], 2 * units
        )


def _sizes(matrix: sp.csr_array, units: int) -> np.ndarray:
    """Tolerances are per MW, or else per the lightest status, so that a big M widens none."""
    entries = matrix.tocoo()
    weight, is_output = np.abs(entries.data), entries.col // units % 2 == 1
    largest, per_mw = np.zeros((2, matrix.shape[0]))
    lightest = np.full(matrix.shape[0], np.inf)
    np.maximum.at(largest, entries.row, weight)
    np.maximum.at(per_mw, entries.row, weight * is_output)
    np.minimum.at(lightest, entries.row[weight > 0], weight[weight > 0])
    size = np.maximum(np.where(per_mw > 0, per_mw, lightest), largest / _WIDEST_RANGE)
    return np.where(largest > 0, size, 1.0)


def _inequalities(constraint: Any, z: Any, label: str) -> tuple[sp.csr_array, np.ndarray]:
    """A·z ≤ b. An equation gives two rows."""
    import cvxpy as cp

    if not isinstance(constraint, cp.Constraint):
        raise StudyError(f"{label} is {type(constraint).__name__}, not a CVXPY constraint")
    kinds = cp.constraints
    is_plain = isinstance(constraint, kinds.Inequality | kinds.Equality | kinds.NonNeg | kinds.Zero)
    if not (is_plain and all(side.is_affine() and side.is_real() for side in constraint.args)):
        raise StudyError(
            f"{label} is not linear; write it with <=, >= or == between linear expressions, so "
            "that abs(a) <= b becomes a <= b and -a <= b"
        )
    if [variable.id for variable in constraint.variables()] != [z.id]:
        raise StudyError(
            f"{label} must use online or power_mw, and no variable of its own; for those, put "
            "stability_constraints into a model of your own"
        )
    try:
        problem = cp.Problem(cp.Minimize(0), [constraint])
        data = problem.get_problem_data(cp.CLARABEL, canon_backend="SCIPY", ignore_dpp=True)[0]
    except (ValueError, cp.error.ParameterError) as error:
        raise StudyError(f"{label} cannot be used: {error}") from None
    matrix, most, equal = sp.csr_array(data["A"]), data["b"], data["dims"].zero
    if matrix.shape[1] != z.size:
        matrix, most, equal = _by_gradient(constraint, z, label)
    matrix, most = sp.vstack([matrix, -matrix[:equal]]), np.append(most, -most[:equal])
    if not (np.isfinite(matrix.data).all() and (most > -np.inf).all()):
        raise StudyError(f"{label} holds a number that is not finite")
    return sp.csr_array(matrix), most


def _by_gradient(constraint: Any, z: Any, label: str) -> tuple[sp.csr_array, np.ndarray, int]:
    """CVXPY writes a few linear atoms, such as `cumsum`, with variables of its own."""
    import cvxpy as cp

    kinds, side = cp.constraints, cp.vec(constraint.expr, "F")
    side = -side if isinstance(constraint, kinds.NonNeg) else side
    z.value = np.zeros(z.size)
    slopes, most = side.grad[z], -np.ravel(side.value)
    z.value = np.random.default_rng(0).random(z.size)
    matrix = sp.csr_array(slopes.T)
    if not np.allclose(matrix @ z.value - most, side.value):
        raise StudyError(f"{label} cannot be written as rows; use sums and products with constants")
    return matrix, most, len(most) * isinstance(constraint, kinds.Equality | kinds.Zero)
