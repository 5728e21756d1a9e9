"""Find which of the values that `init` marked as NAME=VALUE a study's files still have."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from jaxdrsc.inputs.numbers import narrow
from jaxdrsc.inputs.tables import Table
from jaxdrsc.study.assumptions import EXAMPLE, EXAMPLE_PROFILES, NO_TIMES
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.links import Terminal
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.settings import parse_assignments

# A mark has six digits.
_ROUND_OFF = 1e-5
_TIMES = ("min_up_h", "min_down_h", "ramp_mw_per_h", "ramp_up_mw_per_h", "ramp_down_mw_per_h")


def assumed_values(marks: Any, profiles: Profiles) -> dict[str, Any]:
    """From the key `assumed`. An example profile is known by its mean, and dropped if replaced."""
    if not isinstance(marks, list) or not all(isinstance(m, str) and "=" in m for m in marks):
        raise StudyError(f'assumed = {marks!r:.40} should be a list such as ["stability.limit=2"]')
    columns = {"demand_mw": profiles.demand_mw, **profiles.factors}
    return {
        key: value
        for key, value in parse_assignments(marks).items()
        if key not in EXAMPLE_PROFILES or (key in columns and _is_near(columns[key].mean(), value))
    }


def assumed_cells(table: Table) -> dict[str, tuple[str, ...]]:
    """For each unit, the marks that still hold. Tables of earlier releases have no values."""
    cells = {row: narrow(table.text(row, "assumed")) for row in table.rows}
    if not any("=" in cell for cell in cells.values()):
        return {}
    return {table.text(row, "name"): _marks(table, row, cell) for row, cell in cells.items()}


def assumed_terminals(table: Table, terminals: Sequence[Terminal]) -> dict[str, tuple[str, ...]]:
    """The same for the links table. A mark of the whole link goes to its terminal at `to_bus`."""
    by_link, found = assumed_cells(table), {}
    for terminal in terminals:
        side, marks = "from_" if terminal.is_start else "to_", by_link.get(terminal.link.name, ())
        own = (mark.removeprefix(side) for mark in marks if mark.startswith(side))
        shared = (mark for mark in marks if not mark.startswith(("from_", "to_")))
        found[terminal.name] = (*own, *(() if terminal.is_start else shared))
    return found


def _marks(table: Table, row: int, cell: str) -> tuple[str, ...]:
    drafted = dict(re.findall(r"(\w+)=([^\s;]*)", cell))
    kept = [column for column, value in drafted.items() if _has(table, row, column, value)]
    if EXAMPLE in cell:
        return (EXAMPLE,) if len(kept) == len(drafted) else ()
    if table.text(row, "x_pu") and "rating_mva" in kept:
        kept.remove("rating_mva")
    if NO_TIMES in cell and all(_has(table, row, column, "") for column in _TIMES):
        kept.append(NO_TIMES)
    return tuple(kept)


def _has(table: Table, row: int, column: str, value: str) -> bool:
    with suppress(ValueError):
        if column == "must_run":
            return table.flag(row, column) is True
        number = table.number(row, column)
        return not value if number is None else _is_near(number, float(value))
    return narrow(table.text(row, column)).casefold() == value.casefold()


def _is_near(number: float, drafted: Any) -> bool:
    return isinstance(drafted, int | float) and math.isclose(number, drafted, rel_tol=_ROUND_OFF)
