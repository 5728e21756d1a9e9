"""Rows of the units table from gen.csv and storage.csv, with the profiles that they need."""

import math
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from jaxdrsc.inputs.draft_costs import rounded
from jaxdrsc.inputs.draft_units import POWER_FACTOR, X_OWN_PU
from jaxdrsc.inputs.profiles import free_column
from jaxdrsc.inputs.rts.series import Series
from jaxdrsc.inputs.rts.source import Entry, read_entries
from jaxdrsc.inputs.rts.thermal import thermal_columns
from jaxdrsc.study.errors import Problems, StudyError, listed

_HEADERS = ("GEN UID", "Bus ID", "Unit Type", "PMax MW")
_KINDS = {"PV": "gfl", "WIND": "gfl", "STORAGE": "gfl", "RTPV": "other", "CSP": "other"}
_WATER, _CONDENSER = ("HYDRO", "ROR"), "SYNC_COND"
_MUST_RUN = (*_WATER, _CONDENSER, "NUCLEAR")

Row = dict[str, Any]


class Fleet:
    """`rows` are the units, and `profiles` their series in MW."""

    def __init__(self, folder: Path, series: Series, notes: list[str]) -> None:
        self._series, self._notes = series, notes
        gens = read_entries(folder / "gen.csv", _HEADERS, notes)
        self._usual_x = median([_reactance(g) for g in gens if _has_reactance(g)] or [X_OWN_PU])
        self._stores: dict[str, Entry] = {}
        if (folder / "storage.csv").exists():
            stores = read_entries(folder / "storage.csv", ("GEN UID", "Max Volume GWh"), notes)
            self._stores = {s.text("GEN UID"): s for s in stores if s.text("position") != "tail"}
        self.rows: list[Row] = []
        self.profiles: dict[str, np.ndarray] = {}
        problems = Problems()
        for gen in gens:
            if not gen.number("PMax MW") and _type(gen) != _CONDENSER:
                notes.append(f"{gen.place}: {gen.text('GEN UID')} has no output, and is left out")
                continue
            with problems.gather():
                self.rows.append(self._row(gen))
        problems.raise_any()
        if self._stores:
            notes.append(
                "storage.csv: these units follow their series, and their reservoirs are left out: "
                + listed(list(self._stores))
            )

    def _row(self, gen: Entry) -> Row:
        technology, assumed = _type(gen), list[str]()
        row: Row = {"name": gen.text("GEN UID"), "kind": _KINDS.get(technology, "sg")}
        row |= {"bus": gen.whole("Bus ID"), "p_max_mw": rounded(gen.number("PMax MW"))}
        if row["kind"] == "sg":
            row |= self._machine(gen, assumed)
        elif technology not in ("PV", "WIND"):
            assumed.append("kind")
        if technology == "STORAGE":
            row |= self._storage(gen, assumed)
        if row["kind"] == "sg" and technology not in (*_WATER, _CONDENSER):
            row |= thermal_columns(gen, self._notes)
        else:
            row["marginal_cost"] = gen.number("VOM", 0) or None
        if technology in _MUST_RUN:
            row["must_run"] = "yes"
            assumed.append("must_run")
        row |= _reactive(gen, assumed)
        row |= self._weather(gen, row["p_max_mw"], assumed)
        return row | {"assumed": " ".join(assumed)}

    def _machine(self, gen: Entry, assumed: list[str]) -> Row:
        """A machine with no reactance gets the median of the others."""
        high, rating = gen.number("PMax MW"), gen.number("Base MVA", 0)
        if not rating > 0:
            rating = high / POWER_FACTOR or gen.number("QMax MVAR")
            assumed.append("rating_mva")
        assumed += ["x_own_pu"] * (not _has_reactance(gen))
        inertia = gen.number("Inertia MJ/MW", 0) * high
        return {
            "x_own_pu": rounded(_reactance(gen) if _has_reactance(gen) else self._usual_x),
            "rating_mva": rounded(rating),
            "inertia_s": rounded(inertia / rating) if inertia else None,
        }

    def _storage(self, gen: Entry, assumed: list[str]) -> Row:
        """The loss of a round trip is shared equally between charging and discharging."""
        if (store := self._stores.pop(name := gen.text("GEN UID"), None)) is None:
            raise StudyError(f"{gen.place}: storage.csv has no row for {name}; add its volume")
        if not (energy := 1000 * store.number("Max Volume GWh")) > 0:
            raise StudyError(
                f"{store.place}: Max Volume GWh is {energy / 1000:g}; make it positive"
            )
        if not 0 < (percent := gen.number("Storage Roundtrip Efficiency")) <= 100:
            raise StudyError(
                f"{gen.place}: Storage Roundtrip Efficiency is {percent:g}; it is a percentage, "
                "above 0 and up to 100"
            )
        initial = rounded(1000 * store.number("Initial Volume GWh", energy / 2000))
        efficiencies = ("charge_efficiency", "discharge_efficiency")
        assumed += [*efficiencies, "final_mwh"]
        return {
            **{"energy_mwh": rounded(energy), "charge_mw": gen.number("Pump Load MW", 0) or None},
            **dict.fromkeys(efficiencies, rounded(math.sqrt(percent / 100))),
            **{"initial_mwh": initial, "final_mwh": initial},
        }

    def _weather(self, gen: Entry, size: float, assumed: list[str]) -> Row:
        """Where the least output equals the most, one column serves as both."""
        name = gen.text("GEN UID")
        most, least = (self._series.get("Generator", name, f"P{end} MW") for end in ("Max", "Min"))
        if most is None and name in self._stores:
            store = self._stores[name].text("Storage")
            most = self._series.get("Generator", store, "Natural_Inflow", name)
            assumed += ["profile"] * (most is not None)
        if most is None and _type(gen) in {*_KINDS, *_WATER} - {"STORAGE"}:
            self._notes.append(f"{gen.place}: {name} has no series, so it is always available")
        row = {} if most is None else {"profile": self._add(name, "max", most, size)}
        if least is not None:
            same = most is not None and np.array_equal(most, least)
            row["min_profile"] = row["profile"] if same else self._add(name, "min", least, size)
        return row

    def _add(self, name: str, suffix: str, values: np.ndarray, size: float) -> str:
        if above := int((values > size * (1 + 1e-6)).sum()):
            self._notes.append(f"{name}: {above} value(s) of its series are cut to its {size:g} MW")
        column = free_column(name, suffix, self.profiles)
        self.profiles[column] = values.clip(max=size)
        return column


def _reactive(gen: Entry, assumed: list[str]) -> Row:
    if not (gen.text("QMin MVAR") and gen.text("QMax MVAR")):
        assumed.append("q_min_mvar q_max_mvar")
        return {}
    low, high = gen.number("QMin MVAR", 0), gen.number("QMax MVAR", 0)
    v_set = gen.number("V Setpoint p.u.", 0) if low < high else 0
    return {"q_min_mvar": low, "q_max_mvar": high, "v_set_pu": v_set or None}


def _type(gen: Entry) -> str:
    return gen.text("Unit Type").upper()


def _has_reactance(gen: Entry) -> bool:
    return gen.number("Unit X p.u.", 0) > 0


def _reactance(gen: Entry) -> float:
    return gen.number("Unit X p.u.") + gen.number("Transformer X p.u.", 0)
