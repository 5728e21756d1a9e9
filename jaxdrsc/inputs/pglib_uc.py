"""A study from a file of PGLib-UC, the IEEE PES benchmark library for unit commitment."""

import json
import math
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.draft import Draft
from jaxdrsc.inputs.draft_units import Row
from jaxdrsc.inputs.profiles import free_column
from jaxdrsc.inputs.text import read_text
from jaxdrsc.inputs.unit_costs import format_pairs
from jaxdrsc.study.errors import Problems, StudyError, listed
from jaxdrsc.study.limits import parse_nested

_COLUMNS = {
    "p_max_mw": "power_output_maximum",
    "p_min_mw": "power_output_minimum",
    "min_up_h": "time_up_minimum",
    "min_down_h": "time_down_minimum",
    "ramp_up_mw_per_h": "ramp_up_limit",
    "ramp_down_mw_per_h": "ramp_down_limit",
    "start_limit_mw": "ramp_startup_limit",
    "stop_limit_mw": "ramp_shutdown_limit",
    "must_run": "must_run",
}
_ROUND_OFF = 1e-9


class _Entry:
    """A JSON object that names its place in errors, and adds the keys never read to `unread`."""

    def __init__(self, place: str, content: Any, unread: list[list[str]]) -> None:
        if not isinstance(content, dict):
            raise StudyError(f"{place} is {content!r:.40}; it must be an object with keys")
        self.place, self.content, self.unread = place, content, unread
        self._left = [key for key in content if key != "name"]
        unread.append(self._left)

    def get(self, key: str) -> Any:
        if key not in self.content:
            raise StudyError(f"{self.place}: '{key}' is missing; PGLib-UC needs it")
        if key in self._left:
            self._left.remove(key)
        return self.content[key]

    def number(self, key: str) -> float:
        return self._finite(key, self.get(key))

    def series(self, key: str, hours: float) -> np.ndarray:
        values = self._list(key)
        if len(values) != hours:
            raise StudyError(
                f"{self.place}: {key} has {len(values)} values; it needs one for each of the "
                f"{hours:g} time_periods"
            )
        return np.array([self._finite(key, value) for value in values])

    def pairs(self, key: str, first: str) -> list[tuple[float, float]]:
        """A list of costs in rising order of `first`, without repeats."""
        points = (_Entry(f"{self.place}, {key}", item, self.unread) for item in self._list(key))
        return sorted({(point.number(first), point.number("cost")) for point in points})

    def members(self, key: str) -> dict[str, Any]:
        return _Entry(f"{self.place}: {key}", self.get(key), []).content

    def _list(self, key: str) -> list:
        if not isinstance(values := self.get(key), list) or not values:
            raise StudyError(f"{self.place}: {key} is {values!r:.40}; it must be a list of values")
        return values

    def _finite(self, key: str, value: Any) -> float:
        if not isinstance(value, int | float) or not abs(value) < 1e300:
            raise StudyError(f"{self.place}: {key} has {value!r:.40}; it must be a finite number")
        return float(value)


def is_pglib_uc(path: Path) -> bool:
    """Network formats use JSON too."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    text = read_text(path, [])
    return '"thermal_generators"' in text or '"time_periods"' in text


def draft_pglib_uc(path: Path) -> Draft:
    """The files have no network, and nothing has to be assumed."""
    notes: list[str] = []
    unread: list[list[str]] = []
    case = _Entry(path.name, _parse(path, notes), unread)
    hours, problems, rows = case.number("time_periods"), Problems(), []
    profiles = {"demand_mw": case.series("demand", hours)}
    profiles["reserve_mw"] = case.series("reserves", hours)
    for name, content in case.members("thermal_generators").items():
        with problems.gather():
            rows.append(_thermal(name, _Entry(f"{path.name}, {name}", content, unread), notes))
    for name, content in case.members("renewable_generators").items():
        with problems.gather():
            rows.append(_renewable(name, _Entry(f"{path.name}, {name}", content, unread), profiles))
    problems.raise_any()
    if keys := sorted({key for left in unread for key in left}):
        notes.append(f"{path.name}: these keys are not of PGLib-UC, and not used: {listed(keys)}")
    table = pd.DataFrame({"hour": range(int(hours)), **profiles})
    schedule = {"allow_shedding": False, "reserve_profile": "reserve_mw"}
    schedule["reserve_respects_ramps"] = True
    return Draft(path.name, None, pd.DataFrame(rows, dtype=object), table, schedule, notes)


def _parse(path: Path, notes: list[str]) -> Any:
    text = read_text(path, notes)
    try:
        return parse_nested(partial(json.loads, object_pairs_hook=_without_repeats), text)
    except ValueError as error:
        raise StudyError(f"{path.name}: not valid JSON: {error}") from None


def _without_repeats(items: list[tuple[str, Any]]) -> Row:
    for key, count in Counter(key for key, _ in items).items():
        if count > 1:
            raise ValueError(f"the key '{key}' appears twice; rename or drop one")
    return dict(items)


def _thermal(name: str, unit: _Entry, notes: list[str]) -> Row:
    row: Row = {"name": name, "kind": "sg"}
    row |= {column: unit.number(key) for column, key in _COLUMNS.items()}
    is_on, power = unit.number("unit_on_t0"), unit.number("power_output_t0")
    up, down = unit.number("time_up_t0"), unit.number("time_down_t0")
    if is_on not in (0, 1) or (up if is_on else down) < 1:
        raise StudyError(
            f"{unit.place}: unit_on_t0 is {is_on:g}, time_up_t0 {up:g} and time_down_t0 {down:g}; "
            "a unit is on (1) or off (0), and has been so for an hour or more"
        )
    if power and not is_on:
        notes.append(f"{unit.place}: power_output_t0 = {power:g} is not used, as the unit is off")
    nearest = min(max(power, row["p_min_mw"]), row["p_max_mw"])
    if math.isclose(power, nearest, rel_tol=_ROUND_OFF):
        power = nearest
    return row | {
        "initial_h": up if is_on else -down,
        "initial_mw": power if is_on else None,
        "cost_curve": format_pairs(unit.pairs("piecewise_production", "mw")),
        "startup_costs": format_pairs(unit.pairs("startup", "lag")),
    }


def _renewable(name: str, unit: _Entry, profiles: dict[str, np.ndarray]) -> Row:
    """Adds its columns to `profiles`."""
    hours = len(profiles["demand_mw"])
    most, least = (unit.series(f"power_output_{end}", hours) for end in ("maximum", "minimum"))
    for hour in np.flatnonzero((least < 0) | (least > most))[:1]:
        raise StudyError(
            f"{unit.place}: in period {hour + 1} the output is from {least[hour]:g} to "
            f"{most[hour]:g} MW; the minimum must be between 0 and the maximum"
        )
    column = free_column(name, "max", profiles)
    size = most.max()
    profiles[column] = most / (size or 1.0)
    row = {"name": name, "kind": "other", "p_max_mw": size, "profile": column}
    if least.any():
        profiles[row.setdefault("min_profile", free_column(name, "min", profiles))] = least / size
    return row
