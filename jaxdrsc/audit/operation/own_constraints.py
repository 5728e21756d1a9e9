"""A user's constraints, checked along every scenario of a schedule."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from jaxdrsc.study.model import Study
from jaxdrsc.study.own.rows import ARGUMENT, Rows, for_each_node
from jaxdrsc.study.record import Record

_ROUND_OFF = 1e-6
# Own variables have a size of about 100, so a solver finds them to within this.
_SOLVED_TO = 1e-4

Found = Iterator[tuple[int, str, str]]


def own_breaches(study: Study, record: Record, tolerance_mw: float) -> Found:
    """Statuses count exactly. Each output may be off by the tolerance, independently."""
    for name, rows in study.own_rows.items():
        table = [record.online, record.power_mw]
        if rows.width > 2 * len(study.units):
            equivalent_mw = study.needs.equivalent_mw(record.points(study))
            table.append(equivalent_mw @ (study.needs.capacity_mw > 0).T)
        values = np.hstack(table).ravel()
        is_output = np.arange(rows.width) >= len(study.units)
        variance = np.tile(is_output * tolerance_mw**2, len(record.hour))
        yield from _linear_breaches(name, rows, record, values, variance)
        if rows.conic:
            yield from _conic_breaches(name, rows, record, values, variance)


def _linear_breaches(
    name: str, rows: Rows, record: Record, values: np.ndarray, variance: np.ndarray
) -> Found:
    row, weights = rows.along(record.hour, record.parent)
    hour, excess = rows.last_hour[row], weights @ values - rows.most[row]
    allowed = _ROUND_OFF * (1 + hour) + np.sqrt(weights.power(2) @ variance)
    # A rolling run that stopped early has not yet broken a row that reaches further.
    broken = np.flatnonzero(~(excess <= allowed) & (hour <= record.hour[-1]))
    for i in broken:
        number, amount = rows.number[row[i]], excess[i] * rows.size[row[i]]
        detail = f"constraint {number} of {name} is broken by {amount:.6g}"
        yield int(np.searchsorted(record.hour, hour[i])), "own constraint", detail


def _conic_breaches(
    name: str, rows: Rows, record: Record, values: np.ndarray, variance: np.ndarray
) -> Found:
    """A solver only proposes values for the own variables. A part passes if they meet its rows."""
    conic, (row, node, weights) = rows.conic, rows.conic_along(record.hour, record.parent)
    assert conic is not None
    ended = conic.last[row] <= record.hour[-1]
    row, node, weights = row[ended], node[ended], weights[ended]
    if not len(row):
        return
    arguments, own = conic.arguments[row], for_each_node(conic.own[row], node)[0]
    is_head, cone = arguments != ARGUMENT, np.cumsum(arguments != ARGUMENT) - 1
    part = np.unique(node * (conic.part.max() + 1) + conic.part[row], return_inverse=True)[1]
    round_off = _ROUND_OFF * (2 + conic.last - conic.first)[row] * is_head
    allowed = round_off + is_head * np.sqrt(np.bincount(cone, weights.power(2) @ variance))[cone]
    room = (1 + round_off) * (conic.most[row] - weights @ values) + allowed
    own, is_solved = sp.csr_array(sp.diags_array(1 + round_off) @ own), True
    if own.shape[1]:
        variables, is_solved = _best_variables(own, room, arguments, part)
        room = room - own @ variables
    length = np.sqrt(np.bincount(cone, np.where(is_head, 0.0, room**2)))
    for broken in np.unique(part[is_head][~(length <= room[is_head] + _SOLVED_TO)]):
        *others, last = sorted(set(conic.number[row[part == broken]]) - {0})
        detail = f"constraint {last} of {name} is broken"
        if others:
            listed = f"{', '.join(map(str, others))} and {last}"
            detail = f"constraints {listed} of {name} cannot all be met"
        if not is_solved:
            detail = f"constraint {last} of {name} could not be checked, since the solver failed"
        yield int(node[part == broken][0]), "own constraint", detail


def _best_variables(
    own: sp.csr_array, room: np.ndarray, arguments: np.ndarray, part: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Those with which each part misses its rows by the least, and whether that is known."""
    import cvxpy as cp  # slow to import

    from jaxdrsc.study.own.canonical import solve_with_slack

    variables = cp.Variable(own.shape[1])
    is_solved = solve_with_slack(room - own @ variables, arguments, part) is not None
    return np.full(own.shape[1], np.nan) if variables.value is None else variables.value, is_solved
