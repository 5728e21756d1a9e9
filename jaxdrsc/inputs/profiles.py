"""The profiles table: demand and capacity factors, one row an hour."""

from collections.abc import Iterable

import numpy as np

from jaxdrsc.inputs.hours import require_hourly
from jaxdrsc.inputs.tables import Table
from jaxdrsc.study import limits
from jaxdrsc.study.errors import Problems, expected
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.units import Unit

REQUIRED = ("hour", "demand_mw")


def parse_profiles(table: Table, units: Iterable[Unit]) -> Profiles:
    limits.require_at_most(len(table.rows), limits.HOURS, f"{table.name}, hours")
    problems = Problems()
    with problems.gather():
        require_hourly(table)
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
