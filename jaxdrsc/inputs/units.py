"""The units table."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from jaxdrsc.inputs.numbers import narrow
from jaxdrsc.inputs.tables import Table, column_key
from jaxdrsc.inputs.unit_columns import COLUMNS, in_service_rows, one_currency, review_columns
from jaxdrsc.inputs.unit_costs import PAIR_COLUMNS, cost_faults, parse_pairs, plain_costs
from jaxdrsc.study import limits
from jaxdrsc.study.errors import Problems, expected, listed
from jaxdrsc.study.machines import LEAST_DATA, MACHINE_COLUMNS, machine_faults
from jaxdrsc.study.network import Network
from jaxdrsc.study.reactive import SET_POINTS_PU
from jaxdrsc.study.units import KINDS, Unit

REQUIRED = ("name", "kind", "bus", "p_max_mw")
_WHOLE = ("bus", "startup_time_h", "min_up_h", "min_down_h", "initial_h")
_SIGNED = ("marginal_cost", "initial_h", "q_min_mvar", "q_max_mvar")
_RAMPS = ("ramp_mw_per_h", "ramp_up_mw_per_h", "ramp_down_mw_per_h")
_SWITCHING = ("start_limit_mw", "stop_limit_mw")
_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")
_POSITIVE = (
    *("x_pu", "x_own_pu", "rating_mva", "fault_current_pu", *_RAMPS, *_EFFICIENCIES),
    *(name for name in MACHINE_COLUMNS if name != "ra_pu"),
)
_SOURCES_ONLY = (
    *("p_min_mw", "no_load_cost", "startup_cost", "startup_time_h", "min_up_h", "min_down_h"),
    *("must_run", "shutdown_cost", *_SWITCHING, *_RAMPS, *PAIR_COLUMNS),
)
_STORAGE_ONLY = ("charge_mw", "initial_mwh", "final_mwh", *_EFFICIENCIES)
_SPINS = "without p_min_mw, a store that is a machine may also spin idle, as a condenser"
_NOT_FOR_STORAGE = ("min_profile", *_SWITCHING, "cost_curve", *_RAMPS)
_OF_INVERTERS = {
    "converter": ("gfl", "gfm"),
    "stays_connected": ("gfl",),
    "fault_current_pu": ("gfm",),
}
_FLAGS = ("must_run", "stays_connected")
_TEXTS = ("name", "kind", *_FLAGS, "profile", "min_profile", "group", "in_service", "converter")
_NUMBERS = [c for c in COLUMNS if c not in (*_TEXTS, *PAIR_COLUMNS)]


def required_columns(network: Network | None) -> tuple[str, ...]:
    return tuple(name for name in REQUIRED if name != "bus" or not network or network.is_given)


def parse_units(
    table: Table, network: Network | None, problems: Problems, notes: list[str]
) -> tuple[Unit, ...]:
    """The valid rows that are in service. What is wrong with the others goes to `problems`."""
    limits.require_at_most(len(table.rows), limits.UNITS, f"{table.name}, units")
    table.require_calculated(COLUMNS)
    review_columns(table, problems, notes)
    table = in_service_rows(table, problems, notes)
    one_currency(table, problems)
    has_grid = not network or network.is_given
    if not has_grid:
        table = _on_one_bus(table, notes)
    units: list[Unit] = []
    first_row: dict[str, int] = {}
    leaders: dict[str, Unit] = {}
    remarks = defaultdict(list)
    for row in table.rows:
        name = table.text(row, "name")
        values, faults = _read_row(table, row)
        if first_row.setdefault(name.casefold(), row) != row:
            faults.append(f"duplicate name, first used in row {first_row[name.casefold()]}")
        if network and "bus" in values and values["bus"] not in network.row_of:
            real = network.buses[network.buses >= 0]
            gaps = " with gaps" if real.max() - real.min() >= len(real) else ""
            faults.append(
                f"bus {values['bus']} is not in {network.name}, "
                f"whose buses are {real.min()} to {real.max()}{gaps}"
            )
        faults = faults or _row_faults(values, has_grid)
        if not faults:
            if values.get("inertia_s") and (
                "rating_mva" not in values or values["kind"] not in ("sg", "gfm")
            ):
                notes.append(
                    f"{table.name}, row {row} ({name}): inertia_s is not used; it counts for a "
                    "source with rating_mva, its base"
                )
            for remark in _settle_machine(values):
                remarks[remark].append(name)
            if values["kind"] == "sg" and values.get("energy_mwh") and not values.get("p_min_mw"):
                remarks[_SPINS].append(name)
            unit = _build(values, network.base_mva if network else 1.0, leaders)
            if unit.xd2_pu and unit.rating_mva and network and network.is_given:
                faults += machine_faults(vars(unit), unit.x_pu * unit.rating_mva / network.base_mva)
            if unit.kind == "gfl":
                faults += _group_faults(unit, leaders[unit.group.casefold()])
            units.append(unit)
        problems.extend(f"{table.name}, row {row} ({name}): {fault}" for fault in faults)
    notes += [f"{table.name}: {text}: {listed(names, 5)}" for text, names in remarks.items()]
    return tuple(units)


def plain_cells(table: Table, row: int) -> dict[str, str]:
    """A row as it can stand in any table, whatever this one's decimal marks and measures are."""
    cells = {name: table.text(row, name) for name in table.columns}
    for name in set(cells) & set(_NUMBERS):
        with suppress(ValueError):  # a row that is out of service may hold anything
            value = table.number(row, name)
            cells[name] = "" if value is None else repr(float(value)).removesuffix(".0")
    return cells


def fleet_faults(table: Table, terminals: Sequence[Unit], has_grid: bool) -> list[str]:
    """The kinds of unit that a study needs and lacks. A row counts even if it has a fault."""
    rows = in_service_rows(table, Problems(), []).rows
    kinds = {_kind(table, row) for row in rows} | {terminal.kind for terminal in terminals}
    if kinds <= {"gfl", "other"}:
        return [f"{table.name}: no sg or gfm unit; a grid needs at least one source"]
    if has_grid and kinds <= {"sg", "gfm", "other"}:
        return [f"{table.name}: no gfl unit, so nothing can become unstable; add a farm"]
    return []


def _settle_machine(values: dict[str, Any]) -> list[str]:
    """Drop machine data that cannot be used, and say what is done with any that are not whole."""
    if not (given := [name for name in MACHINE_COLUMNS if name in values]):
        return []
    if values["kind"] != "sg" or not all(name in values for name in LEAST_DATA):
        for name in given:
            del values[name]
        return [f"machine data count for an sg unit with {', '.join(LEAST_DATA)}, and so not for"]
    missing = ", ".join(name for name in MACHINE_COLUMNS if name not in given)
    remarks = {
        f"typical values stand in for {missing} of": missing,
        "xq2_pu is raised to xd2_pu, which errs towards a weaker grid, for": (
            values.get("xq2_pu", math.inf) < values["xd2_pu"]
        ),
    }
    return [remark for remark, applies in remarks.items() if applies]


def _on_one_bus(table: Table, notes: list[str]) -> Table:
    if unused := [name for name in ("bus", "x_pu", "x_own_pu", "cv") if name in table.columns]:
        notes.append(f"{table.name}: without a network, {', '.join(unused)} has no effect")
    rows = {row: cells | {"bus": 1} for row, cells in table.rows.items()}
    return replace(table, columns=tuple(dict.fromkeys((*table.columns, "bus"))), rows=rows)


def _kind(table: Table, row: int) -> str:
    return narrow(table.text(row, "kind")).casefold()


def _read_row(table: Table, row: int) -> tuple[dict[str, Any], list[str]]:
    values: dict[str, Any] = {
        "name": table.text(row, "name"),
        "kind": _kind(table, row),
        "profile": column_key(table.text(row, "profile")),
        "min_profile": column_key(table.text(row, "min_profile")),
        "group": table.text(row, "group"),
        "converter": table.text(row, "converter"),
    }
    faults = []
    if not values["name"]:
        faults.append("name is empty")
    if any(unicodedata.category(c) == "Cc" for c in values["name"] + values["group"]):
        faults.append("name or group holds a control character")
    if values["kind"] not in KINDS:
        faults.append(f"kind '{values['kind']}' is unknown; {expected(values['kind'], KINDS)}")
    for name in (*_NUMBERS, *_FLAGS):
        try:
            value = table.flag(row, name) if name in _FLAGS else _number(table, row, name)
        except ValueError as error:
            faults.append(str(error))
            continue
        if value is not None:
            values[name] = value
    for name in PAIR_COLUMNS:
        try:
            values[name] = parse_pairs(name, table.text(row, name))
        except ValueError as error:
            faults.append(str(error))
    if share := values.pop("p_min_pu", None):
        values.setdefault("p_min_mw", share * values.get("p_max_mw", 0.0))
    return values, faults


def _number(table: Table, row: int, name: str) -> float | None:
    value = table.required(row, name) if name in REQUIRED else table.number(row, name)
    if value is None:
        return None
    if name == "p_max_mw" and value == 0 and _kind(table, row) == "gfl":
        raise ValueError(
            "p_max_mw is 0; it must be positive for a gfl unit, or set in_service to 0"
        )
    unused = name.startswith("x_") and _kind(table, row) in ("gfl", "other")
    if name in _POSITIVE and value <= 0 and not unused:
        hint = " (leave it empty for no limit)" if name in _RAMPS else ""
        raise ValueError(f"{name} is {value:g}; it must be positive{hint}")
    if name not in _SIGNED and value < 0:
        raise ValueError(f"{name} is {value:g}; it must not be negative")
    if name == "cv" and value >= 1:
        raise ValueError(f"cv is {value:g}; it is a fraction below 1, so 5% is 0.05")
    if name == "fault_current_pu" and value > 10:
        raise ValueError(f"{name} is {value:g}; it is in per unit, so 120% is 1.2")
    if name in _EFFICIENCIES and value > 1:
        raise ValueError(f"{name} is {value:g}; it is a fraction up to 1, so 90% is 0.9")
    if name in _WHOLE and not value.is_integer():
        raise ValueError(f"{name} is {value:g}; it must be a whole number")
    return int(value) if name in _WHOLE else value


def _row_faults(row: dict[str, Any], has_grid: bool) -> list[str]:
    """Each check maps its message to whether it failed."""
    checks = _output_checks(row, has_grid) | _storage_checks(row) | _reactive_checks(row)
    for name, kinds in _OF_INVERTERS.items():
        message = f"{name} is for {' and '.join(kinds)} units, and this one is {row['kind']}"
        checks[f"{message}; leave it empty"] = row.get(name) and row["kind"] not in kinds
    checks["fault_current_pu needs rating_mva, its base"] = "fault_current_pu" in row and not (
        row.get("rating_mva") or row["p_max_mw"]
    )
    costs = cost_faults(row) if row["kind"] in ("sg", "gfm") else []
    return [message for message, failed in checks.items() if failed] + costs


def _output_checks(row: dict[str, Any], has_grid: bool) -> dict[str, Any]:
    if row["kind"] in ("gfl", "other"):
        what = "a gfl unit" if row["kind"] == "gfl" else "a unit of kind other"
        given = filter(row.get, _SOURCES_ONLY)
        return {
            f"{name} is {row[name]}, but {what} has none; leave it empty": True for name in given
        }
    low, high = row.get("p_min_mw", 0.0), row["p_max_mw"]
    hours, power = row.get("initial_h"), row.get("initial_mw")
    checks = {
        f"p_min_mw {low:g} is above p_max_mw {high:g}": low > high,
        "a source needs exactly one of x_pu and x_own_pu": has_grid
        and ("x_pu" in row) == ("x_own_pu" in row),
        "x_own_pu needs rating_mva, its base": "x_own_pu" in row and "rating_mva" not in row,
        "initial_h is 0; give hours on (positive) or off (negative)": hours == 0,
        "initial_mw needs initial_h": power is not None and hours is None,
    }
    if hours and power is not None:
        checks[f"initial_mw is {power:g}, but initial_h says off"] = hours < 0 < power
        outside = hours > 0 and not low <= power <= high
        checks[f"initial_mw {power:g} is outside {low:g} to {high:g}"] = outside
    for name in _SWITCHING:
        checks[f"{name} is below p_min_mw, so the unit could never switch"] = (
            row.get(name, low) < low
        )
    return checks


def _storage_checks(row: dict[str, Any]) -> dict[str, Any]:
    if not (energy := row.get("energy_mwh")):
        return {
            f"{n} needs energy_mwh, which makes a unit storage": row.get(n) for n in _STORAGE_ONLY
        }
    checks = {f"storage takes no {n}; leave it empty": row.get(n) for n in _NOT_FOR_STORAGE}
    for name in ("initial_mwh", "final_mwh"):
        checks[f"{name} is above energy_mwh, {energy:g}"] = row.get(name, 0) > energy
    least, kind = row.get("p_min_mw", 0.0), row["kind"]
    return checks | {
        "storage must be of kind gfl, gfm or sg; leave energy_mwh empty": kind == "other",
        "storage takes no p_min_mw unless it is of kind sg; leave it empty": least and kind != "sg",
        "p_min_mw holds for pumping too, and is above charge_mw": 0
        < row.get("charge_mw", 0)
        < least,
    }


def _reactive_checks(row: dict[str, Any]) -> dict[str, Any]:
    low, high = row.get("q_min_mvar", -math.inf), row.get("q_max_mvar", math.inf)
    factor, v_set = row.get("power_factor", 1.0), row.get("v_set_pu", 1.0)
    return {
        f"q_min_mvar {low:g} is above q_max_mvar {high:g}": low > high,
        f"power_factor is {factor:g}; it is above 0 and up to 1, such as 0.95": not 0 < factor <= 1,
        "power_factor is for inverters; give a machine q_min_mvar and q_max_mvar": (
            "power_factor" in row and row["kind"] == "sg"
        ),
        "power_factor and both q_min_mvar and q_max_mvar state the Mvar range; keep one": (
            {"power_factor", "q_min_mvar", "q_max_mvar"} <= set(row)
        ),
        f"v_set_pu is {v_set:g}; it is in per unit, near 1": (
            not SET_POINTS_PU[0] <= v_set <= SET_POINTS_PU[1]
        ),
    }


def _group_faults(unit: Unit, leader: Unit) -> list[str]:
    if unit.name != leader.name and (unit.energy_mwh or leader.energy_mwh):
        return [f"group '{unit.group}' holds storage, which needs a group of its own"]
    if (unit.profile, unit.min_profile) != (leader.profile, leader.min_profile):
        return [f"group '{unit.group}' has units with different profiles"]
    return []


def _build(values: dict[str, Any], base_mva: float, leaders: dict[str, Unit]) -> Unit:
    own, rating = values.pop("x_own_pu", None), values.pop("rating_mva", None)
    inertia_s = values.pop("inertia_s", 0.0)
    values |= plain_costs(values)
    if energy := values.get("energy_mwh"):
        values.setdefault("charge_mw", values["p_max_mw"])
        values["either_way_mw"] = values.pop("p_min_mw", 0.0)
        values.setdefault("final_mwh", values.setdefault("initial_mwh", energy / 2))
    if values["kind"] in ("sg", "gfm"):
        values |= {"inertia_mws": inertia_s * (rating or 0.0), "rating_mva": rating}
        if own is not None:
            values["x_pu"] = own * base_mva / rating
    if values["kind"] != "gfl":
        return Unit(**{**values, "group": ""})
    group = values["group"] or values["name"]
    leader = leaders.setdefault(group.casefold(), Unit(**{**values, "group": group}))
    return Unit(**{**values, "group": leader.group})
