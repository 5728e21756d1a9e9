"""A user's constraints, checked along every scenario of a schedule."""

from collections.abc import Iterator

import numpy as np

from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record

_ROUND_OFF = 1e-6


def own_breaches(
    study: Study, record: Record, tolerance_mw: float
) -> Iterator[tuple[int, str, str]]:
    """Statuses count exactly. Each output may be off by the tolerance, independently."""
    values = np.hstack([record.online, record.power_mw]).ravel()
    is_output = np.tile(np.repeat([0.0, 1.0], len(study.units)), len(record.hour))
    for name, rows in study.own_rows.items():
        row, weights = rows.along(record.hour, record.parent)
        hour, excess = rows.last_hour[row], weights @ values - rows.most[row]
        allowed = _ROUND_OFF * (1 + hour) + tolerance_mw * np.sqrt(weights.power(2) @ is_output)
        # A rolling run that stopped early has not yet broken a row that reaches further.
        broken = np.flatnonzero(~(excess <= allowed) & (hour <= record.hour[-1]))
        for i in broken:
            number, amount = rows.number[row[i]], excess[i] * rows.size[row[i]]
            detail = f"constraint {number} of {name} is broken by {amount:.6g}"
            yield int(np.searchsorted(record.hour, hour[i])), "own constraint", detail
