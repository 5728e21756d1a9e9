"""The profiles table: demand and capacity factors, one row an hour."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import pairwise

import numpy as np

from jaxdrsc.study import limits
from jaxdrsc.study.errors import Problems, StudyError, expected
from jaxdrsc.study.tables import Table
from jaxdrsc.study.units import Unit

REQUIRED = ("hour", "demand_mw")
_CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d-%b-%Y")
_STAMPS = [
    f"{date} {clock}"
    for date in (*_DATES, *(date.replace("%Y", "%y") for date in _DATES[2:]))
    for clock in _CLOCKS
]


@dataclass(frozen=True, eq=False)
class Profiles:
    demand_mw: np.ndarray
    factors: Mapping[str, np.ndarray]

    def availability(self, units: Iterable[Unit]) -> np.ndarray:
        """Capacity factors, hours by units. A unit with no profile is always available."""
        always = np.ones(len(self.demand_mw))
        return np.column_stack([self.factors[u.profile] if u.profile else always for u in units])


def parse_profiles(table: Table, units: Iterable[Unit]) -> Profiles:
    limits.require_at_most(len(table.rows), limits.HOURS, f"{table.name}, hours")
    problems = Problems()
    with problems.gather():
        _require_hourly(table)
    series = {"demand_mw": _series(table, "demand_mw", problems)}
    offered = [name for name in table.columns if name not in REQUIRED]
    for name, user in {unit.profile: unit.name for unit in units if unit.profile}.items():
        if name in offered:
            series[name] = _series(table, name, problems)
        else:
            hint = expected(name, offered) if offered else "add it"
            problems.append(f"{table.name}: no column '{name}', the profile of {user}; {hint}")
    problems.raise_any()
    return Profiles(series.pop("demand_mw"), series)


def _series(table: Table, name: str, problems: Problems) -> np.ndarray:
    values, faults = [], []
    for row in table.rows:
        try:
            value = table.required(row, name)
            if name == "demand_mw" and value < 0:
                raise ValueError(f"demand_mw is {value:g}; it must not be negative")
            if name != "demand_mw" and not 0 <= value <= 1:
                raise ValueError(f"{name} is {value:g}; a capacity factor is 0 to 1 (64% is 0.64)")
            values.append(value)
        except ValueError as error:
            faults.append(f"{table.name}, row {row}: {error}")
    problems.extend(faults[:3])
    if len(faults) > 3:
        problems.append(f"{table.name}: {len(faults) - 3} more rows have a bad {name}")
    result = np.array(values)
    result.flags.writeable = False
    return result


def _require_hourly(table: Table) -> None:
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
