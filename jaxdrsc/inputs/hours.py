"""A table's `hour` column: numbers from any start, or timestamps."""

from contextlib import suppress
from datetime import datetime, time, timedelta
from itertools import pairwise

import numpy as np

from jaxdrsc.inputs.tables import Table
from jaxdrsc.study.errors import StudyError

_CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d-%b-%Y")
_STAMPS = [
    f"{date} {clock}"
    for date in (*_DATES, *(date.replace("%Y", "%y") for date in _DATES[2:]))
    for clock in _CLOCKS
]


def hour_numbers(table: Table, rows: list[int]) -> dict[int, int]:
    """Each row's hour from 0, where an hour has many rows. Numbers may come in any order."""
    try:
        labels: list = [table.required(row, "hour") for row in rows]
        order = sorted(set(labels))
    except ValueError:
        labels = [table.text(row, "hour") for row in rows]
        order = list(dict.fromkeys(labels))
    first = dict(zip(reversed(labels), reversed(rows), strict=True))
    require_hourly(Table(table.name, ("hour",), {first[h]: table.rows[first[h]] for h in order}))
    number = {label: i for i, label in enumerate(order)}
    return {row: number[label] for row, label in zip(rows, labels, strict=True)}


def require_hourly(table: Table) -> None:
    """Rows must be one hour apart. Only steps matter, so either day-month order may prove it."""
    rows = list(table.rows)
    readings = _hour_steps(table)
    if not readings:
        odd = [row for row in rows if not _hour_steps(Table("", ("hour",), {0: table.rows[row]}))]
        row = (odd or rows)[0]
        raise StudyError(
            f"{table.name}, row {row}: hour '{table.text(row, 'hour')}' cannot be read; use 0, 1, "
            "2, ... or timestamps such as 2030-01-31 13:00, in one style throughout"
        )
    steps = min(readings, key=lambda steps: sum(abs(step - 1) > 1e-4 for step in steps))
    for (before, row), step in zip(pairwise(rows), steps, strict=True):
        if abs(step - 1) > 1e-4:
            cause = "a gap" if step > 1 else f"a step of {step:g} hours" if step else "a repeat"
            raise StudyError(
                f"{table.name}, row {row}: hour '{table.text(row, 'hour')}' follows "
                f"'{table.text(before, 'hour')}', which is {cause}; rows must be one hour apart"
            )


def _hour_steps(table: Table) -> list[list[float]]:
    """The steps between rows, in hours, under every reading that fits the whole column."""
    with suppress(ValueError):
        return [np.diff([table.required(row, "hour") for row in table.rows]).tolist()]
    cells = [row["hour"] for row in table.rows.values()]
    texts = [_iso(cell) for cell in cells]
    readings = []
    for style in (None, *_STAMPS, *_CLOCKS):
        with suppress(ValueError, TypeError):
            stamps = [datetime.strptime(t, style) if style else _from_iso(t) for t in texts]
            steps = [(b - a) / timedelta(hours=1) for a, b in pairwise(stamps)]
            readings.append([step % 24 for step in steps] if style in _CLOCKS else steps)
    return readings


def _iso(cell: object) -> str:
    return cell.isoformat() if isinstance(cell, datetime | time) else str(cell)


def _from_iso(text: str) -> datetime:
    return datetime.fromisoformat(text.upper().replace(" UTC", "Z"))
