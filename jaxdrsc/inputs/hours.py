"""A table's time: an `hour` column of numbers or timestamps, with any date columns beside it."""

from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np

from jaxdrsc.inputs import timestamps
from jaxdrsc.inputs.tables import Table
from jaxdrsc.study.errors import StudyError

_PERIODS = ("period", "interval", "settlement_period")
_ENDINGS = ("hour_ending", "he")
_STAMPS = ("hour_beginning", "hours", "timestamp", "datetime", "date_time", "time")
# These stand for `hour` where a table has none, the likeliest first.
ALIASES = dict.fromkeys((*_ENDINGS, *_STAMPS, *_PERIODS, "snapshot", "date"), "hour")
DATE_COLUMNS = ("date", "year", "month", "day", "minute")
_ROWS_PER_HOUR = (1, 2, 3, 4, 5, 6, 10, 12)
_TOLERANCE_H = 1e-4


def hour_numbers(table: Table, rows: list[int]) -> dict[int, int]:
    """Each row's hour from 0, where an hour has many rows. Numbers may come in any order."""
    try:
        labels: list = [table.required(row, "hour") for row in rows]
        order = sorted(set(labels))
    except ValueError:
        labels = [table.text(row, "hour") for row in rows]
        order = list(dict.fromkeys(labels))
    first = dict(zip(reversed(labels), reversed(rows), strict=True))
    times = replace(table, columns=("hour",), rows={first[h]: table.rows[first[h]] for h in order})
    times = _from_starts(times)
    _even_steps(times, _readings(times), (1,))
    number = {label: i for i, label in enumerate(order)}
    return {row: number[label] for row, label in zip(rows, labels, strict=True)}


def read_times(table: Table, notes: list[str]) -> tuple[int, np.ndarray | None]:
    """The rows per hour, and each hour's timestamp if the table's dates are certain.

    Rows must be evenly spaced, by an hour or by 5 to 30 minutes, and fill whole hours.
    """
    table = _from_starts(table)
    dated = _dated_readings(table)
    if table.renamed.get("hour") in _PERIODS and dated:
        readings = dated
    elif table.renamed.get("hour") in _PERIODS and set(DATE_COLUMNS) & set(table.columns):
        raise StudyError(
            f"{table.name}: the dates beside the periods cannot be read; write them as 2030-01-31"
        )
    else:
        readings = dated + _readings(table)
    times, count = _even_steps(table, readings, _ROWS_PER_HOUR)
    is_dated = any(times is reading for reading in dated)
    stamps = _timestamps(table, dated if is_dated else readings, count, is_dated)
    if dated and not is_dated:
        notes.append(f"{table.name}: the dates do not run on with the hours, and are not used")
    if table.renamed.get("hour") in _PERIODS and not dated:
        notes.append(f"{table.name}: with no dates beside them, the periods are taken as hours")
    if count == 1:
        return 1, stamps
    rows = list(table.rows)
    if left := len(rows) % count:
        raise StudyError(
            f"{table.name}, row {rows[-left]}: with a step of {1 / count:.3g} hours, the last hour "
            f"has {left} of its {count} rows; complete it or remove it"
        )
    notes.append(
        f"{table.name}: steps of {60 // count} minutes are averaged to {len(rows) // count} "
        f"hour(s), each of {count} rows, from '{table.text(rows[0], 'hour')}' on"
    )
    return count, stamps


def _from_starts(table: Table) -> Table:
    """Ranges of time become their starts, whatever the header says of endings or periods."""
    if (starts := timestamps.range_starts([table.text(row, "hour") for row in table.rows])) is None:
        return table
    pairs = zip(table.rows.items(), starts, strict=True)
    rows = {row: cells | {"hour": start} for (row, cells), start in pairs}
    return replace(table, rows=rows, renamed={**table.renamed, "hour": "time"})


def _timestamps(
    table: Table, readings: list[np.ndarray], count: int, is_dated: bool
) -> np.ndarray | None:
    """On the table's own clock. A date with no year, or with two readings, gives none."""
    fits = [t for t in readings if (np.abs(np.diff(t) - 1 / count) <= _TOLERANCE_H).all()]
    cells = [table.text(row, "hour") for row in table.rows]
    if not is_dated:
        origin_h = 24 * timestamps.SERIAL_ORIGIN
        fits = [t + origin_h if _is_serial(cells[0], t[0]) else t for t in fits]
    fits = [t for t in fits if t[0] > 24 * date(1900, 1, 1).toordinal()]
    if len({round(60 * t[0]) for t in fits}) != 1 or fits[0][-1] > 24 * date.max.toordinal():
        return None
    hours = fits[0] + [timestamps.utc_offset(cell) for cell in cells]
    if is_dated or table.renamed.get("hour") in _ENDINGS:
        hours -= _lead(table, count)
    minutes = np.round(60 * (hours[::count] - 24 * date(1970, 1, 1).toordinal()))
    stamps = minutes.astype("int64").astype("datetime64[m]")
    first_row = next(iter(table.rows.values()))
    written = " ".join(str(first_row.get(name, "")) for name in ("hour", *DATE_COLUMNS))
    # Only the leap year that is tried for a date with no year can fit alone.
    return None if str(stamps[0]).startswith("2004") and "04" not in written else stamps


def _is_serial(cell: str, hours: float) -> bool:
    """Whether this reading takes the cell as a spreadsheet's count of days."""
    try:
        days = float(cell.replace(",", "."))
    except ValueError:
        return False
    return 10_000 <= days < 100_000 and abs(24 * days - hours) < 0.1


def _lead(table: Table, count: int) -> float:
    """Beside dates, periods and hours from 1 to 24 name the end of their step."""
    header = table.renamed.get("hour")
    try:
        hours = _numbers(table, "hour")
    except ValueError:
        return 1 / count if header in _ENDINGS else 0.0
    if hours.min() > 0 and (hours.max() >= 24 or header in (*_PERIODS, *_ENDINGS)):
        return 1.0 if "minute" in table.columns else 1 / count
    return 0.0


def _even_steps(
    table: Table, readings: list[np.ndarray], counts: tuple[int, ...]
) -> tuple[np.ndarray, int]:
    """The reading and the rows per hour that fit. Only steps matter, so any reading will do."""
    rows = list(table.rows)
    if not readings:
        unreadable = (r for r in rows if not _readings(replace(table, rows={r: table.rows[r]})))
        row = next(unreadable, rows[0])
        raise StudyError(
            f"{table.name}, row {row}: hour '{table.text(row, 'hour')}' cannot be read; use 0, 1, "
            "2, ... or timestamps such as 2030-01-31 13:00, in one style throughout"
        )

    def faults(times: np.ndarray, count: int) -> np.ndarray:
        return np.flatnonzero(~(np.abs(np.diff(times) - 1 / count) <= _TOLERANCE_H))

    trials = ((times, count) for count in counts for times in readings)
    times, count = min(trials, key=lambda trial: len(faults(*trial)))
    for at in faults(times, count)[:1]:
        step, before, row = times[at + 1] - times[at], rows[at], rows[at + 1]
        cause = "a gap" if step > 1 / count else f"a step of {step:g} hours" if step else "a repeat"
        spacing = "one hour" if count == 1 else f"{60 // count} minutes"
        clocks = abs(abs(step - 1 / count) - 1) < _TOLERANCE_H and ":" in table.text(row, "hour")
        hint = (
            ". If the clocks changed, use UTC or write the offset, as in +01:00" if clocks else ""
        )
        raise StudyError(
            f"{table.name}, row {row}: hour '{table.text(row, 'hour')}' follows "
            f"'{table.text(before, 'hour')}', which is {cause}; rows must be {spacing} apart{hint}"
        )
    return times, count


def _numbers(table: Table, column: str) -> np.ndarray:
    return np.array([table.required(row, column) for row in table.rows])


def _stamps(table: Table, column: str) -> tuple[list[str], np.ndarray]:
    parts = [timestamps.split_stamp(row[column]) for row in table.rows.values()]
    return [day for day, _ in parts], np.array([hours for _, hours in parts])


def _readings(table: Table) -> list[np.ndarray]:
    """The rows' times in hours, under every reading that fits the whole `hour` column."""
    with suppress(ValueError), np.errstate(all="ignore"):
        hours = _numbers(table, "hour")
        if table.renamed.get("hour") == "date":
            return [(hours * 24 * 60).round() / 60]
        if (hours == hours.round()).all():
            return [hours]
        # Short steps and a spreadsheet's serial days are saved rounded.
        minutes = [(hours * 60).round() / 60] if (np.diff(hours) < 0.6).all() else []
        return [hours, *minutes, (hours * 24 * 60).round() / 60, (hours * 24 * 12).round() / 12]
    with suppress(ValueError):
        days, clock = _stamps(table, "hour")
        if not any(days):
            return [clock[0] + np.concatenate([[0], np.cumsum(np.diff(clock) % 24)])]
        return [np.array(start) + clock for start in timestamps.date_readings(days)]
    return []


def _dated_readings(table: Table) -> list[np.ndarray]:
    """The same where `hour` is the time of day, and other columns hold the date."""
    try:
        starts = _day_starts(table)
        clock = _time_of_day(table) if starts else 0
    except StudyError:
        raise
    except ValueError:
        return []
    return [start + clock for start in starts]


def _day_starts(table: Table) -> list[np.ndarray]:
    if "date" in table.columns:
        cells = [table.text(row, "date") for row in table.rows]
        days = [cell if cell.isdigit() else timestamps.split_stamp(cell)[0] for cell in cells]
    elif {"month", "day"} <= set(table.columns):
        parts = [name for name in ("year", "month", "day") if name in table.columns]
        days = ["/".join(table.text(row, name) for name in parts) for row in table.rows]
    elif "day" in table.columns:
        with suppress(ValueError):
            return [24 * _numbers(table, "day")]
        days = [timestamps.split_stamp(row["day"])[0] for row in table.rows.values()]
    else:
        return []
    return [np.array(start) for start in timestamps.date_readings(days)]


def _time_of_day(table: Table) -> np.ndarray:
    try:
        hours = _numbers(table, "hour")
    except ValueError:
        days, clock = _stamps(table, "hour")
        if any(days):
            raise
        return clock
    if table.renamed.get("hour") in _PERIODS:
        periods = hours.max() + (hours.min() == 0)
        if periods > 25 and periods / 24 not in _ROWS_PER_HOUR:
            raise StudyError(
                f"{table.name}: a day has {periods:g} periods, so their length is not known; "
                "give whole days, or timestamps in a column `hour`"
            )
        return hours / (periods // 24 if periods > 25 else 1)
    if hours.max() > 25:
        raise ValueError("these hours count on through the days")
    return hours + (_numbers(table, "minute") / 60 if "minute" in table.columns else 0)
