"""A user's function of CVXPY constraints, called and turned into arrays.

Linear rows on statuses and outputs pass through every part of the search, and the audit checks
them without a solver. Cones, and rows with variables of their own, are kept apart from them.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.own.features import Product, WindTerms, feature_expression
from jaxdrsc.study.own.portable import Portable
from jaxdrsc.study.own.rows import ARGUMENT, LINEAR, Conic, Rows
from jaxdrsc.study.own.scaling import balanced, row_sizes


class Features(NamedTuple):
    """Those of a study's fit, with what their wind terms meant in that study."""

    products: Sequence[Product]
    wind: WindTerms


class _Call(NamedTuple):
    """All that the arrays depend on. With features, that is also each block's capacity."""

    hours: int
    capacity_mw: tuple[float, ...] = ()
    most_wind: float = 1.0


def takes_features(function: Callable[..., Any]) -> bool:
    """An argument of that name is the user's own affair if it is already bound to a value."""
    try:
        default = inspect.signature(function).parameters["features"].default
    except (KeyError, TypeError, ValueError):
        return False
    return default is inspect.Parameter.empty or default is None


class OwnConstraints:
    """The function is called once for each number of hours.

    Its `features` stay those of the study that it was given to, as does any K that it uses.
    """

    def __init__(
        self, function: Callable[..., Any], is_source: np.ndarray, features: Features | None = None
    ) -> None:
        self._function = Portable(function, "constraint function")
        self._is_source, self._features = is_source, features
        self.name = self._function.name
        self._rows: dict[_Call, Rows] = {}

    def rows(self, hours: int, units: int, wind: Callable[[], WindTerms]) -> Rows:
        """Units that were appended since, such as a condenser on trial, have no part in them."""
        call = self._call(hours, wind()) if self._features else _Call(hours)
        if call not in self._rows:
            self._require_unchanged()
            self._rows[call] = self._compile(call)
        rows, before = self._rows[call], len(self._is_source)
        width = rows.width + 2 * (units - before)

        def widened(matrix: sp.csr_array) -> sp.csr_array:
            hour, place = np.divmod(matrix.indices, rows.width)
            place = place + (units - before) * np.minimum(place // before, 2)
            entries = matrix.data, hour * width + place, matrix.indptr
            return sp.csr_array(entries, (matrix.shape[0], hours * width))

        conic = rows.conic and rows.conic._replace(matrix=widened(rows.conic.matrix))
        return rows._replace(matrix=widened(rows.matrix), width=width, conic=conic)

    def _call(self, hours: int, wind: WindTerms) -> _Call:
        assert self._features is not None
        first = self._features.wind
        is_alike = np.array_equal(first.capacity_mw > 0, wind.capacity_mw > 0)
        if not (is_alike and first.is_output == wind.is_output):
            raise StudyError(
                f"{self.name} takes features, whose wind terms would mean something else after "
                "this change of index or converters; make the change before with_constraints"
            )
        return _Call(hours, tuple(wind.capacity_mw.sum(axis=1)), wind.most)

    def _require_unchanged(self) -> None:
        for call, first in list(self._rows.items())[:1]:
            pairs = zip(numbers(first), numbers(self._compile(call)), strict=False)
            if not all(np.array_equal(*pair) for pair in pairs):
                raise StudyError(
                    f"{self.name} no longer gives the constraints that it gave with_constraints; "
                    "call that again after changing a value that it uses, or bind that value"
                )

    def _compile(self, call: _Call) -> Rows:
        import cvxpy as cp  # slow to import

        from jaxdrsc.study.own.canonical import Columns, canonical

        units = len(self._is_source)
        width = 2 * units + len(call.capacity_mw)
        columns = Columns(cp.Variable(call.hours * width))
        numbered = self._constraints(cp.reshape(columns.z, (call.hours, width), order="C"), call)
        parts = [canonical(c, columns, f"constraint {n} of {self.name}") for n, c in numbered]
        for part in parts:
            part.matrix.resize(len(part.most), columns.count)
        matrix = sp.vstack([part.matrix for part in parts], format="csr")
        most = np.concatenate([part.most for part in parts])
        arguments = np.concatenate([part.arguments for part in parts]).astype(int)
        number = np.repeat([n for n, _ in numbered], [len(part.most) for part in parts])
        matrix.eliminate_zeros()

        is_status = np.tile(np.arange(width) < units, call.hours)
        is_plain = (arguments == LINEAR) & (np.diff(matrix[:, len(is_status) :].indptr) == 0)
        plain, rest = is_plain & (most < np.inf), ~is_plain & (most < np.inf)
        conic = _conic(matrix[rest], most[rest], arguments[rest], number[rest], is_status, width)
        size = row_sizes(matrix := matrix[plain][:, : len(is_status)], is_status)
        matrix = sp.csr_array(sp.diags_array(1 / size) @ matrix)
        matrix.sort_indices()
        return Rows(matrix, most[plain] / size, size, number[plain], width, conic)

    def _constraints(self, table: Any, call: _Call) -> list[tuple[int, Any]]:
        """The user's, with their numbers, and with the number 0 those that define the features."""
        import cvxpy as cp

        units, keywords, links = len(self._is_source), {}, list[Any]()
        online, power_mw = table[:, :units], table[:, units : 2 * units]
        if self._features:
            wind = table[:, 2 * units :] @ np.diag(1 / np.maximum(call.capacity_mw, 1e-9))
            statuses = online[:, np.flatnonzero(self._is_source)]
            keywords["features"], links = feature_expression(
                self._features.products, statuses, wind, call.most_wind
            )
        try:
            given = self._function(online, power_mw, **keywords)
            given = [given] if isinstance(given, cp.Constraint) or given is None else list(given)
        except Exception as error:
            shape = f" and {len(self._features.products)} features" if self._features else ""
            raise StudyError(
                f"{self.name} fails on {call.hours} hours by {units} units{shape}: {error!r}"
            ) from error
        if not given:
            raise StudyError(f"{self.name} returns no constraints")
        return [*enumerate(given, 1), *((0, link) for link in links)]


def numbers(rows: Rows) -> list[np.ndarray]:
    """Arrays that are equal only for the same constraints."""
    arrays = [rows.matrix.indptr, rows.matrix.indices, rows.matrix.data, rows.most]
    if conic := rows.conic:
        for matrix in (conic.matrix, conic.own):
            arrays += [matrix.indptr, matrix.indices, matrix.data]
        arrays += [conic.most, conic.arguments]
    return arrays


def _conic(
    matrix: sp.csr_array,
    most: np.ndarray,
    arguments: np.ndarray,
    number: np.ndarray,
    is_status: np.ndarray,
    width: int,
) -> Conic | None:
    """In parts, and without the products among the features that no constraint reads."""
    if not number.any():
        return None
    known, rows = len(is_status), np.arange(len(most))
    in_cone = sp.csr_array((np.ones(len(rows)), (rows, np.cumsum(arguments != ARGUMENT))))
    shared = sp.hstack([matrix[:, known:] != 0, in_cone])
    graph = sp.block_array([[None, shared], [shared.T, None]])
    count, part = connected_components(graph, directed=False)
    used = np.isin(part[rows], part[rows][number > 0])
    part, arguments = part[rows][used], arguments[used]
    matrix, most = balanced(matrix[used], most[used], arguments, is_status)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    entries = matrix[:, :known].tocoo()
    first, last = np.full(count, known), np.zeros(count, dtype=int)
    np.minimum.at(first, part[entries.row], entries.col // width)
    np.maximum.at(last, part[entries.row], entries.col // width)
    hours = np.minimum(first, last)[part], last[part]
    return Conic(matrix[:, :known], matrix[:, known:], most, arguments, number[used], part, *hours)
