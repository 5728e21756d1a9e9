"""The profiles table: demand and capacity factors, by the hour."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxdrsc.inputs.hours import ALIASES as TIME_ALIASES
from jaxdrsc.inputs.hours import DATE_COLUMNS, read_times
from jaxdrsc.inputs.measures import MEGAWATTS, measure_key
from jaxdrsc.inputs.numbers import likely_thousands
from jaxdrsc.inputs.tables import Table, column_key
from jaxdrsc.study import limits
from jaxdrsc.study.errors import Problems, StudyError, expected, listed
from jaxdrsc.study.links import Links
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.units import Unit

REQUIRED = ("hour", "demand_mw")
ALIASES = {**TIME_ALIASES, "demand_mw": "demand_mw", "load_mw": "demand_mw"}
# A capacity factor that was computed may miss its range by this much.
_ROUND_OFF = 1e-6


def parse_profiles(
    table: Table,
    units: Sequence[Unit],
    in_mw: Collection[str] | bool,
    notes: list[str],
    megawatts: Collection[str] = (),
) -> Profiles:
    """`in_mw` names the profiles that are in MW, or is true for all. `megawatts` stay in MW."""
    problems, count, times = Problems(), 1, None
    users = {unit.profile: unit.name for unit in units if unit.profile}
    users |= {unit.min_profile: unit.name for unit in units if unit.min_profile}
    keys = {name: column_key(name) for name in megawatts}
    priced = {k.price_profile: k.name for k in Links.among(units).each if k.price_profile}
    table.require_calculated([*REQUIRED, *DATE_COLUMNS, *users, *keys.values(), *priced])
    limits.require_at_most(-(-len(table.rows) // 12), limits.HOURS, f"{table.name}, hours")
    with problems.gather():
        count, times = read_times(table, notes)
        limits.require_at_most(len(table.rows) // count, limits.HOURS, f"{table.name}, hours")

    def amount(name: str) -> np.ndarray:
        _note_thousands(table, name, notes)
        return _series(table, name, np.inf, problems) * _steps(table, name, count)

    series = {"demand_mw": amount("demand_mw")}
    offered = [name for name in table.columns if name not in REQUIRED]
    named = set(users if in_mw is True else in_mw or ())
    for name in sorted(named - {*offered, *users}):
        problems.append(
            f"{table.name}: no column '{name}' for profiles_in_mw; {expected(name, offered)}"
        )
    from_mw = []
    for name, user in users.items():
        if name not in offered:
            hint = expected(name, offered) if offered else "add it"
            problems.append(f"{table.name}: no column '{name}', the profile of {user}; {hint}")
        elif name in named or measure_key(table.measures.get(name, "")) in MEGAWATTS:
            own = [u for u in units if name in (u.profile, u.min_profile)]
            capacity = sum(u.p_max_mw for u in own if not u.is_terminal)
            capacity += sum(max(link.most_mw) for link in Links.among(own).each)
            _note_thousands(table, name, notes)
            most = capacity / _steps(table, name, count)
            series[name] = _from_megawatts(table, name, most, problems)
            from_mw.append(name)
        else:
            series[name] = _series(table, name, 1.0, problems)
    amounts = {name: amount(key) for name, key in keys.items() if key in offered}
    for name in keys.keys() - amounts:
        problems.append(
            f"{table.name}: no column '{name}', which [schedule] names; {expected(name, offered)}"
        )
    prices = {name: _prices(table, name, link, problems) for name, link in priced.items()}
    problems.raise_any()
    _require_least_below_most(table, series, units)
    used = (*users, *keys.values(), *priced, *DATE_COLUMNS)
    _note_unused(table, [name for name in offered if name not in used], units, notes)
    hourly, amounts, prices = (
        {name: values.reshape(-1, count).mean(axis=1) for name, values in part.items()}
        for part in (series, amounts, prices)
    )
    for values in (*hourly.values(), *amounts.values(), *prices.values()):
        values.flags.writeable = False
    return Profiles(
        hourly.pop("demand_mw"), hourly, amounts, times, prices=prices, from_mw=tuple(from_mw)
    )


def _prices(table: Table, name: str, link: str, problems: Problems) -> np.ndarray:
    """A price may be negative."""
    values = []
    if name not in table.columns or name in REQUIRED:
        problems.append(f"{table.name}: no column '{name}', the price_profile of {link}; add it")
    for row in table.rows if name in table.columns else ():
        try:
            values.append(table.required(row, name))
        except ValueError as error:
            problems.append(f"{table.name}, row {row}: {error}")
            break
    return np.array(values)


def free_column(name: str, suffix: str, taken: Collection[str]) -> str:
    """A header for a draft, which differs from those `taken` whatever its case and punctuation."""
    stem = column_key("".join(c if c.isalnum() else "_" for c in name)).strip("_") or "unit"
    while f"{stem}_{suffix}" in taken:
        stem += f"_{len(taken)}"
    return f"{stem}_{suffix}"


def _require_least_below_most(
    table: Table, series: dict[str, np.ndarray], units: Sequence[Unit]
) -> None:
    for unit in units:
        if unit.profile and unit.min_profile:
            above = series[unit.min_profile] > series[unit.profile] + _ROUND_OFF
            if above.any():
                raise StudyError(
                    f"{table.name}, row {list(table.rows)[above.argmax()]}: "
                    f"{unit.min_profile}, the least output of {unit.name}, "
                    f"is above its profile {unit.profile}"
                )


def _steps(table: Table, name: str, rows_per_hour: int) -> int:
    """Energy in a part of an hour is so many times as much power."""
    return rows_per_hour if measure_key(table.measures.get(name, "")) == "mwh" else 1


def _note_thousands(table: Table, name: str, notes: list[str]) -> None:
    if cell := likely_thousands(table.text(row, name) for row in table.rows):
        notes.append(
            f"{table.name}: in {name}, the dot of '{cell}' is read as a decimal point; "
            f"if it marks thousands, write {cell.replace('.', '')}"
        )


def _from_megawatts(table: Table, name: str, capacity: float, problems: Problems) -> np.ndarray:
    """The column is the total available from all the units that have this profile."""
    measure = measure_key(table.measures.get(name, "mw"))
    if not capacity or measure not in MEGAWATTS:
        reason = f"its unit is '{table.measures[name]}'" if capacity else "its units have no output"
        problems.append(f"{table.name}: {name} cannot be in MW, as {reason}; give capacity factors")
        return np.empty(0)
    plain = replace(table, measures={}) if name in table.measures else table
    most = capacity / MEGAWATTS[measure]
    return _series(plain, name, most, problems, "the units with this profile have") / most


def _series(
    table: Table, name: str, most: float, problems: Problems, owner: str | None = None
) -> np.ndarray:
    values, faults = [], []
    slack = 0.0 if most == np.inf else _ROUND_OFF * most
    quick = table.plain_numbers(name)
    if quick is not None and ((-slack <= quick) & (quick <= most + slack)).all():
        return quick.clip(0.0, most)
    if owner:
        rule = f"{owner} 0 to {most:g}"
    elif most == np.inf:
        rule = "it must not be negative"
    else:
        rule = "a capacity factor is 0 to 1 (64% is 0.64); for MW, set profiles_in_mw in the study"
    for row in table.rows:
        try:
            value = table.required(row, name)
            if not -slack <= value <= most + slack:
                raise ValueError(f"{name} is {value:.10g}; {rule}")
            values.append(min(max(value, 0.0), most))
        except ValueError as error:
            faults.append(f"{table.name}, row {row}: {error}")
    problems.extend(faults[:3])
    if len(faults) > 3:
        problems.append(f"{table.name}: {len(faults) - 3} more rows have a bad {name}")
    return np.array(values)


def _note_unused(table: Table, unused: list[str], units: Sequence[Unit], notes: list[str]) -> None:
    """Spare profiles are usual. They are named if a farm has none, or if they look like demand."""
    bare = [unit.name for unit in units if unit.kind == "gfl" and unit.is_wind and not unit.profile]
    if not bare:
        unused = [
            name for name in unused if any(word in name for word in ("demand", "load", "_mw"))
        ]
    if unused:
        reason = f"; with no profile, {listed(bare)} can always give full output" if bare else ""
        notes.append(
            f"{table.name}: no unit has the profile {listed(unused)}, so it is ignored{reason}"
        )
