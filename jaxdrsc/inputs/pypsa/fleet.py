"""Rows of a units table, and their profiles, from PyPSA's generators and storage units."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.draft_kinds import Kinds
from jaxdrsc.inputs.draft_units import Row
from jaxdrsc.inputs.profiles import free_column
from jaxdrsc.inputs.pypsa.components import active, no_counterpart, series, sizes, unread_notes
from jaxdrsc.inputs.pypsa.grid import bus_loads, set_points
from jaxdrsc.inputs.pypsa.kinds import classified
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import Generator
from jaxdrsc.study.reactive import SET_POINTS_PU
from jaxdrsc.study.units import POWER_FACTOR, X_OWN_PU

NEGATIVE_LOAD = "negative load at "
# Columns of a units table that PyPSA has no attribute for. A component may carry them.
OWN_COLUMNS = (
    *("kind", "x_pu", "x_own_pu", "rating_mva", "inertia_s", "cv", "group", "converter"),
    *("stays_connected", "must_run", "startup_time_h", "final_mwh"),
    *("q_min_mvar", "q_max_mvar", "power_factor", "v_set_pu"),
)
_COSTS = {
    "stand_by_cost": "no_load_cost",
    "start_up_cost": "startup_cost",
    "shut_down_cost": "shutdown_cost",
}
_RAMPS = (("up", "start_up", "start"), ("down", "shut_down", "stop"))
_SHARED = ("p_min_pu", "p_max_pu", "marginal_cost")
_SERIES = {
    "generators": (
        *(*_SHARED, *_COSTS, "p_set", "marginal_cost_quadratic"),
        *("ramp_limit_up", "ramp_limit_down"),
    ),
    "storage_units": (*_SHARED, "efficiency_store", "efficiency_dispatch"),
}
_STATIC = (
    *("sign", "committable", "min_up_time", "min_down_time", "up_time_before", "p_init"),
    *("down_time_before", "ramp_limit_start_up", "ramp_limit_shut_down", "max_hours"),
    *("state_of_charge_initial", "cyclic_state_of_charge"),
)
_SEGMENTS = 8
# A study's ramps are positive, so this stands in for a ramp of 0.
_LEAST_RAMP_MW_PER_H = 1e-6
_FREE = (
    "these machines are not committable, so they count as online in every hour, even with no "
    "output, which may overstate the grid's strength"
)
_OUT = (
    "a machine is out of service while its p_max_pu or p_set is 0, so unlike in PyPSA these stop "
    "at once, give no strength, and must start again"
)
_NOT_HELD = (
    f"a v_mag_pu_set is left out unless it is {SET_POINTS_PU[0]:g} to {SET_POINTS_PU[1]:g} and a "
    "source is there to hold it, which is not so at bus"
)
_JUMPS = (
    "a start or a stop of more than p_min_pu plus one hour's ramp has no counterpart, so these "
    "units start or stop more slowly than in PyPSA"
)


class PypsaFleet:
    """`numbers` holds the buses of the study."""

    def __init__(self, network: Any, numbers: pd.Series, kinds: Kinds, notes: list[str]) -> None:
        self.rows: list[Row] = []
        self.profiles: dict[str, np.ndarray] = {}
        self._numbers, self._kinds = numbers, kinds
        self._columns: dict[bytes, str] = {}
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self.classified: list[Generator] = []
        self._network, self._set_points = network, set_points(network)
        self._held_buses: set[str] = set()
        for kind, build in (("generators", self._generator), ("storage_units", self._store)):
            table = active(network, kind)
            limits.require_at_most(len(table), limits.UNITS, f"the PyPSA network, {kind}")
            if len(
                extra := table.columns.difference([*network.c[kind].defaults.index, *OWN_COLUMNS])
            ):
                notes.append(f"these columns of {kind} are not read: {listed(extra)}")
            table = self._usable(table.assign(p_nom=sizes(network, table, "p_nom", kind, notes)))
            notes += unread_notes(network, kind, table.index, (*_SERIES[kind], *_STATIC))
            hourly = {name: series(network, kind, name, table.index) for name in _SERIES[kind]}
            for name, unit in table.iterrows():
                own = {key: values[name].to_numpy() for key, values in hourly.items()}
                self.rows.append(build(unit, own))
        for bus in self._set_points.columns.intersection(numbers.index):
            if bus not in self._held_buses:
                self._remarks[_NOT_HELD].append(bus)
        notes += [f"{remark}: {listed(names)}" for remark, names in self._remarks.items()]
        kinds.require_used()

    def add_negative_load(self, bus: str, mw: np.ndarray) -> None:
        name = f"{NEGATIVE_LOAD}{bus}"
        column = self._profile(name, mw / mw.max())
        row = {"name": name, "kind": "other", "bus": self._numbers[bus], "p_max_mw": mw.max()}
        self.rows.append(row | {"profile": column, "min_profile": column, "assumed": ""})

    def _usable(self, table: pd.DataFrame) -> pd.DataFrame:
        stated = table.get("kind", pd.Series("", table.index))
        is_condenser = stated.astype(str).str.strip().str.casefold().isin(["sg", "gfm"])
        reasons = {
            "stand outside the study's island": ~table.bus.isin(self._numbers.index),
            "have a sign other than 1": table.sign != 1,
            "have a p_nom of 0": (table.p_nom == 0) & ~is_condenser,
        }
        if "max_hours" in table:
            reasons["have a max_hours of 0"] = table.max_hours == 0
        for reason, applies in reasons.items():
            for name in table.index[applies[table.index]]:
                self._remarks[f"units that {reason} are left out"].append(name)
            table = table[~applies[table.index]]
        for name, unit in table[~np.isfinite(table.p_nom) | (table.p_nom < 0)].iterrows():
            is_unlimited = unit.p_nom == np.inf and "max_hours" not in table
            if not (is_unlimited and classified(unit, False, self._kinds).kind == "other"):
                raise StudyError(
                    f"{name}: p_nom is {unit.p_nom:g}; give it a finite, positive size"
                )
        return table

    def _most_drawn_mw(self) -> float:
        """The peak of demand, with all storage charging."""
        stores = active(self._network, "storage_units")
        charging = -series(self._network, "storage_units", "p_min_pu", stores.index).min()
        charge_mw = (stores[["p_nom", "p_nom_opt"]].max(axis=1) * charging.clip(lower=0)).sum()
        return float(bus_loads(self._network, "p_set").clip(lower=0).sum(axis=1).max() + charge_mw)

    def _set_point(self, unit: pd.Series) -> Row:
        """A source holds the voltage that is set for its bus."""
        if unit.bus not in self._set_points:
            return {}
        hourly = {"v_mag_pu_set": self._set_points[unit.bus].to_numpy()}
        value = self._fixed(unit, hourly, "v_mag_pu_set")
        if not SET_POINTS_PU[0] <= value <= SET_POINTS_PU[1]:
            return {}
        self._held_buses.add(unit.bus)
        return {"v_set_pu": round(value, 12)}

    def _lacks(self, what: str, unit: pd.Series, instead: str = "is left out") -> None:
        self._remarks[no_counterpart(what, (), instead).removesuffix(": ")].append(str(unit.name))

    def _fixed(self, unit: pd.Series, hourly: Row, attribute: str, take: str = "mean") -> float:
        if len(np.unique(values := hourly[attribute])) > 1:
            self._lacks(f"a varying {attribute}", unit, f"is its {take}")
        return float(getattr(pd.Series(values), take)())

    def _profile(self, name: str, factors: np.ndarray) -> str:
        """Units with the same series share its column, as those of a group must."""
        if (key := factors.tobytes()) not in self._columns:
            self._columns[key] = free_column(name, "pu", self.profiles)
            self.profiles[self._columns[key]] = factors
        return self._columns[key]

    def _common(self, unit: pd.Series, hourly: Row, g: Generator, most: np.ndarray) -> Row:
        """`most` is the available output, in MW."""
        if not np.isfinite(most).all():
            raise StudyError(f"{unit.name}: p_max_pu is not a number in every snapshot")
        size, kind = max(unit.p_nom, most.max()), g.kind
        self.classified.append(g)
        row = {"name": unit.name, "kind": kind, "bus": self._numbers[unit.bus], "p_max_mw": size}
        row["marginal_cost"] = self._fixed(unit, hourly, "marginal_cost")
        if (most < size).any():
            row["profile"] = self._profile(row["name"], most.clip(0) / size)
        own = _own_columns(unit)
        assumed = [] if g.origin else ["kind"]
        if kind in ("sg", "gfm"):
            row |= self._set_point(unit)
        if kind in ("sg", "gfm") and "x_pu" not in own:
            guesses = {"x_own_pu": X_OWN_PU, "rating_mva": size / POWER_FACTOR}
            row |= guesses
            assumed += [name for name in guesses if name not in own]
        return row | own | {"kind": kind, "assumed": " ".join(assumed)}

    def _generator(self, unit: pd.Series, hourly: Row) -> Row:
        if unit.p_nom == np.inf:
            self._lacks("an infinite p_nom", unit, "is the most that loads and storage can draw")
            unit = unit.copy()
            unit["p_nom"] = self._most_drawn_mw()
            hourly = hourly | {"p_max_pu": np.sign(hourly["p_max_pu"])}
        is_set = np.isfinite(hourly["p_set"])
        most = np.where(is_set, hourly["p_set"], unit.p_nom * hourly["p_max_pu"])
        g = classified(unit, np.ptp(most) > 0 and not unit.committable, self._kinds)
        kind = g.kind
        if (hourly["p_min_pu"] < 0).any():
            self._lacks("a negative p_min_pu", unit, "is 0")
        if is_set.any():
            self._remarks["p_set fixes the output, as it does in PyPSA"].append(str(unit.name))
        if kind == "sg" and unit.p_nom and (most <= 0).any():
            self._remarks[_OUT].append(str(unit.name))
        if unit.committable and unit.p_nom_mod > 0:
            self._lacks("the commitment of modules of p_nom_mod", unit, "is that of one unit")
        row, is_source = self._common(unit, hourly, g, most), kind in ("sg", "gfm")
        switches = is_source and unit.committable
        floor = 0.0 if switches else unit.p_nom * hourly["p_min_pu"]
        least = np.where(is_set, hourly["p_set"], floor).clip(0)
        if is_source and not switches:
            row |= {"p_min_mw": least.min(), "must_run": row.get("must_run", "yes")}
            if not least.min() and "must_run" not in _own_columns(unit):
                self._remarks[_FREE].append(row["name"])
        if (least > row.get("p_min_mw", 0.0)).any():
            row["min_profile"] = self._profile(f"{unit.name} least", least / row["p_max_mw"])
        if switches:
            row |= self._commitment(unit, hourly)
        if is_source:
            return self._with_curve(row | self._ramps(unit, hourly, row), unit, hourly)
        if unit.committable:
            self._lacks(f"the commitment of a unit of kind {kind}", unit)
        if any((hourly[f"ramp_limit_{way}"] < 1).any() for way, *_ in _RAMPS):
            self._lacks(f"a ramp limit of a unit of kind {kind}", unit)
        if hourly["marginal_cost_quadratic"].any():
            self._lacks(f"marginal_cost_quadratic of a unit of kind {kind}", unit)
        return row

    def _commitment(self, unit: pd.Series, hourly: Row) -> Row:
        return {
            "p_min_mw": unit.p_nom * max(self._fixed(unit, hourly, "p_min_pu", "max"), 0.0),
            **{ours: self._fixed(unit, hourly, theirs) for theirs, ours in _COSTS.items()},
            "min_up_h": unit.min_up_time,
            "min_down_h": unit.min_down_time,
            "initial_h": _initial_h(unit),
        }

    def _ramps(self, unit: pd.Series, hourly: Row, sized: Row) -> Row:
        """If only a ramp or its start or stop limit is set, PyPSA takes 1 for the other."""
        row: Row = {}
        least_mw, most_mw = sized["p_min_mw"], sized["p_max_mw"]
        for way, theirs, ours in _RAMPS:
            hourly_share = self._fixed(unit, hourly, f"ramp_limit_{way}", "min")
            shares = [hourly_share, unit[f"ramp_limit_{theirs}"]]
            if np.isnan(shares).all():
                continue
            ramp, jump = np.fmin(unit.p_nom * np.nan_to_num(shares, nan=1, posinf=1e9), most_mw)
            if ramp < most_mw:
                row[f"ramp_{way}_mw_per_h"] = ramp or _LEAST_RAMP_MW_PER_H
                if not ramp:
                    self._lacks(f"a ramp_limit_{way} of 0", unit, "is 1 W an hour")
            if unit.committable and min(ramp, jump) < most_mw:
                row[f"{ours}_limit_mw"] = least_mw if np.isclose(jump, least_mw) else jump
                if jump > (least_mw + ramp) * (1 + 1e-9) and unit.name not in self._remarks[_JUMPS]:
                    self._remarks[_JUMPS].append(str(unit.name))
        if row and np.isfinite(unit.get("p_init", np.nan)) and _initial_h(unit) > 0:
            row |= {"initial_h": _initial_h(unit), "initial_mw": unit.p_init}
        return row

    def _with_curve(self, row: Row, unit: pd.Series, hourly: Row) -> Row:
        square = self._fixed(unit, hourly, "marginal_cost_quadratic")
        if not (square and row["p_max_mw"]):
            return row
        self._lacks("marginal_cost_quadratic", unit, f"is {_SEGMENTS} straight segments")
        low = row["p_min_mw"] if row["p_min_mw"] < row["p_max_mw"] else 0.0
        mw = np.linspace(low, row["p_max_mw"], _SEGMENTS + 1)
        cost = row.pop("no_load_cost", 0.0) + row.pop("marginal_cost") * mw + square * mw**2
        pairs = zip(mw.tolist(), cost.tolist(), strict=True)
        return row | {"cost_curve": " ".join(f"{x}:{y}" for x, y in pairs)}

    def _store(self, unit: pd.Series, hourly: Row) -> Row:
        """It follows the grid unless it is said to form it, or to be a machine as hydro is."""
        g = classified(unit, True, self._kinds)
        most, energy = unit.p_nom * hourly["p_max_pu"], unit.p_nom * unit.max_hours
        if not 0 < energy < np.inf:
            raise StudyError(f"{unit.name}: max_hours is {unit.max_hours:g}; it must be positive")
        if g.kind == "other" or (g.kind == "sg" and not g.origin):
            self._lacks("storage that is no inverter or machine", unit, "is taken as gfl")
            g = replace(g, kind="gfl", origin="")
        row = self._common(unit, hourly, g, most)
        # A profile scales the charging too.
        factors, drawn = most / row["p_max_mw"], -unit.p_nom * hourly["p_min_pu"]
        charge = min(drawn[factors > 0] / factors[factors > 0], default=0.0)
        if not np.allclose(charge * factors, drawn):
            self._lacks("a p_min_pu of storage that varies unlike p_max_pu", unit, "is its least")
        if (drawn < 0).any():
            self._lacks("a positive p_min_pu of storage", unit, "is 0")
        efficiency = self._fixed(unit, hourly, "efficiency_store")
        if efficiency == 0:
            if charge > 0:
                self._lacks("charging with an efficiency_store of 0", unit)
            charge, efficiency = 0.0, 1.0
        level = {"initial_mwh": unit.state_of_charge_initial, "final_mwh": 0.0}
        if unit.cyclic_state_of_charge:
            self._lacks("cyclic_state_of_charge", unit, "is a store that starts and ends half full")
            level = dict.fromkeys(level, energy / 2)
        return {
            **row,
            "energy_mwh": energy,
            "charge_mw": max(charge, 0.0),
            "charge_efficiency": efficiency,
            "discharge_efficiency": self._fixed(unit, hourly, "efficiency_dispatch"),
            **{name: row.get(name, value) for name, value in level.items()},
        }


def _own_columns(unit: pd.Series) -> Row:
    return {name: cell for name, cell in unit.filter(OWN_COLUMNS).dropna().items() if cell != ""}


def _initial_h(unit: pd.Series) -> int:
    """As in PyPSA, down_time_before overrides up_time_before, whose default is 1. A unit with
    neither has been off for long enough to start, and one that is not committable has been on."""
    if not unit.committable:
        return int(max(unit.up_time_before, 1))
    if unit.down_time_before > 0:
        return -int(unit.down_time_before)
    return int(unit.up_time_before or -max(unit.min_down_time, 1))
