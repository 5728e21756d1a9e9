"""The most wind that a user's constraints on features allow each commitment, for one group.

With fractional statuses McCormick's envelope is loose, and branching closes that gap slowly.
With the statuses fixed, one small conic problem for each commitment bounds its wind closely.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.runtime.usage import counted
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.canonical import solve_with_slack
from jaxdrsc.study.own.rows import Rows
from jaxdrsc.surrogate.training import all_commitments

# Clarabel takes several seconds for this many entries, over all commitments.
_MOST_ENTRIES = 2_000_000
# Clarabel closes its gap to this fraction, and each bound is widened by twice that gap.
_GAP = 1e-10
# Each bound is also widened by this, for the rows that Clarabel meets only to its tolerance.
_ROUND_OFF = 1e-6
# A study's bounds serve all of its windows and cases.
_KNOWN = WeakKeyDictionary[Study, np.ndarray | None]()


class _Hourly(NamedTuple):
    """The parts that read only one hour's statuses and wind term. `matrix` is on that hour's z."""

    matrix: np.ndarray
    own: np.ndarray
    most: np.ndarray
    arguments: np.ndarray


def most_need(study: Study, seconds: float) -> np.ndarray | None:
    """For each of `all_commitments`, a bound that holds in each of the study's hours.

    None if there is none, or if the user has a cone that it does not account for.
    """
    if study not in _KNOWN:
        pieces = [p for rows in study.own_rows.values() if (p := _in_every_hour(study, rows))]
        conics = filter(None, (rows.conic for rows in study.own_rows.values()))
        seen = study.hours * sum((piece.arguments > 0).sum() for piece in pieces)
        if seen < sum((conic.arguments > 0).sum() for conic in conics):
            pieces = []
        bounds = [most for piece in pieces if (most := _most(study, piece, seconds)) is not None]
        margin = 1.0 if study.need_margins is None else study.need_margins.max()
        _KNOWN[study] = margin * np.min(bounds, axis=0) if bounds else None
    return _KNOWN[study]


def _in_every_hour(study: Study, rows: Rows) -> _Hourly | None:
    """None unless the function takes features, and has the same such parts in all hours."""
    conic, units = rows.conic, len(study.units)
    if conic is None or rows.width == 2 * units:
        return None
    is_output = np.tile(np.arange(rows.width) // units == 1, study.hours)
    reads_output = np.isin(conic.part, conic.part[abs(conic.matrix) @ is_output > 0])
    first = None
    for hour in range(study.hours):
        kept = (conic.first == hour) & (conic.last == hour) & ~reads_output
        own = conic.own[kept]
        if not kept.any() or own.nnz << len(study.switchable) > _MOST_ENTRIES:
            return None
        matrix = conic.matrix[kept][:, hour * rows.width : (hour + 1) * rows.width].toarray()
        own = own[:, np.unique(own.indices)].toarray()
        piece = _Hourly(matrix, own, conic.most[kept], conic.arguments[kept])
        if not all(map(np.array_equal, first := first or piece, piece)):
            return None
    return first


def _most(study: Study, piece: _Hourly, seconds: float) -> np.ndarray | None:
    """The rows may be missed at a price, so a commitment that allows nothing gets a negative bound.
    At any price that is a relaxation."""
    count = 2 ** len(study.switchable)
    online = np.ones((count, len(study.units)))
    online[:, study.is_source] = all_commitments(study)
    per_need = piece.matrix[:, -1:] * study.needs.capacity_mw.sum()
    each = sp.eye_array(count)
    need = cp.Variable(count, bounds=[0, study.wind_terms.most])
    room = (piece.most - online @ piece.matrix[:, : len(study.units)].T).ravel()
    room = room - sp.kron(each, per_need, format="csr") @ need
    if piece.own.size:
        room -= sp.kron(each, piece.own, format="csr") @ cp.Variable(count * piece.own.shape[1])
    parts = np.arange(count).repeat(len(piece.most))
    settings = {"time_limit": seconds, "tol_gap_abs": _GAP, "tol_gap_rel": _GAP}
    with counted("clarabel"):
        missed = solve_with_slack(room, np.tile(piece.arguments, count), parts, need, **settings)
    if missed is None:
        return None
    most = need.value - missed
    return (most + _ROUND_OFF + 2 * _GAP * np.abs(most).sum()).clip(-1)
