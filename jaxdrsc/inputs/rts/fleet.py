"""Rows of the units table from gen.csv and storage.csv, with the profiles that they need."""

import math
import re
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from jaxdrsc.inputs.draft_costs import rounded
from jaxdrsc.inputs.draft_kinds import Kinds, kind_notes
from jaxdrsc.inputs.draft_units import Row
from jaxdrsc.inputs.labels import labelled
from jaxdrsc.inputs.profiles import free_column
from jaxdrsc.inputs.rts.series import Series
from jaxdrsc.inputs.rts.source import Entry, has_rows, read_entries
from jaxdrsc.inputs.rts.thermal import thermal_columns
from jaxdrsc.study.errors import Problems, StudyError, listed
from jaxdrsc.study.network import Generator
from jaxdrsc.study.units import POWER_FACTOR, X_OWN_PU

_HEADERS = ("GEN UID", "Bus ID", "Unit Type", "PMax MW")
_KINDS = {"PV": "gfl", "WIND": "gfl", "STORAGE": "gfl", "RTPV": "other", "CSP": "other"}
_TECHNOLOGIES = {"PV": "solar", "WIND": "wind", "STORAGE": "storage", "SYNC_COND": "condenser"}
_WATER = ("HYDRO", "ROR")
_CONDENSER = "SYNC_COND"
_MUST_RUN = (*_WATER, _CONDENSER, "NUCLEAR")


class Fleet:
    """`rows` are the units, `profiles` their series in MW, and `account` the notes on kinds."""

    def __init__(self, folder: Path, series: Series, kinds: Kinds, notes: list[str]) -> None:
        self._series, self._notes = series, notes
        gens = read_entries(folder / "gen.csv", _HEADERS, notes)
        self._usual_x = median([_reactance(g) for g in gens if _has_reactance(g)] or [X_OWN_PU])
        self._stores: dict[str, Entry] = {}
        if has_rows(folder / "storage.csv"):
            stores = read_entries(folder / "storage.csv", ("GEN UID", "Max Volume GWh"), notes)
            self._stores = {s.text("GEN UID"): s for s in stores if s.text("position") != "tail"}
        self.rows: list[Row] = []
        self.profiles: dict[str, np.ndarray] = {}
        problems, drafted = Problems(), []
        for gen in gens:
            with problems.gather():
                g = kinds.applied(self._described(gen))
                if reason := self._why_left_out(gen, g):
                    notes.append(f"{gen.place}: {gen.text('GEN UID')} {reason}, and is left out")
                    continue
                self.rows.append(self._row(gen, g))
                drafted.append(replace(g, kind=self.rows[-1]["kind"]))
        problems.raise_any()
        kinds.require_used()
        self.account = kind_notes(drafted)
        if self._stores:
            notes.append(
                "storage.csv: these units follow their series, and their reservoirs are left out: "
                + listed(self._stores)
            )

    def _described(self, gen: Entry) -> Generator:
        """A capacity that is left blank is the highest value of the unit's series."""
        if math.isnan(size := gen.number("PMax MW", math.nan)):
            most = self._series.get("Generator", gen.text("GEN UID"), "PMax MW")
            size = gen.number("PMax MW") if most is None else float(most.max())
        bare = Generator(gen.whole("Bus ID"), "", 0.0, size, 0.0, 0.0, 0.0)
        if (label := gen.text("Unit Type")).upper() in _KINDS:
            kind, technology = _KINDS[label.upper()], _TECHNOLOGIES.get(label.upper(), "")
            return replace(bare, kind=kind, technology=technology, labels=(label,), origin="label")
        return labelled(bare, label, gen.text("Fuel"))

    def _why_left_out(self, gen: Entry, g: Generator) -> str:
        if g.technology in ("load", "static compensator"):
            return f"is a {g.technology}"
        has_store = _type(gen) == "STORAGE" or gen.text("GEN UID") in self._stores
        if g.technology == "storage" and not has_store:
            return "stores energy but has no row in storage.csv"
        return "" if g.p_max_mw or g.technology == "condenser" else "has no output"

    def _row(self, gen: Entry, g: Generator) -> Row:
        technology, assumed = _layout_type(gen, g), list[str]()
        usual = "sg" if g.technology in ("", "condenser") else "gfl"
        kind = "gfl" if g.doubt else g.kind or usual
        row: Row = {"name": gen.text("GEN UID"), "kind": kind}
        row |= {"bus": g.bus, "p_max_mw": rounded(g.p_max_mw)}
        assumed += ["p_max_mw"] * math.isnan(gen.number("PMax MW", math.nan))
        if kind in ("sg", "gfm"):
            row |= self._machine(gen, g.p_max_mw, assumed)
        if not g.origin or (kind in ("gfl", "other") and technology not in ("PV", "WIND")):
            assumed.append("kind")
        if technology == "STORAGE":
            row |= self._storage(gen, assumed)
        if row["kind"] == "sg" and technology not in (*_WATER, _CONDENSER):
            row |= thermal_columns(gen, g.p_max_mw, self._notes)
        elif not g.technology and (
            fuel := gen.number("HR_avg_0", 0) * gen.number("Fuel Price $/MMBTU", 0)
        ):
            row["marginal_cost"] = rounded(fuel / 1000 + gen.number("VOM", 0))
        else:
            row["marginal_cost"] = gen.number("VOM", 0) or None
        if technology in _MUST_RUN and kind == "sg":
            row["must_run"] = "yes"
            assumed.append("must_run")
        row |= _reactive(gen, assumed)
        row |= self._weather(gen, technology, row["p_max_mw"], assumed)
        return row | {"assumed": " ".join(assumed)}

    def _machine(self, gen: Entry, high: float, assumed: list[str]) -> Row:
        """A machine with no reactance gets the median of the others."""
        rating = gen.number("Base MVA", 0)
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

    def _weather(self, gen: Entry, technology: str, size: float, assumed: list[str]) -> Row:
        """Where the least output equals the most, one column serves as both."""
        name = gen.text("GEN UID")
        most, least = (self._series.get("Generator", name, f"P{end} MW") for end in ("Max", "Min"))
        if most is None and name in self._stores:
            store = self._stores[name].text("Storage")
            most = self._series.get("Generator", store, "Natural_Inflow", name)
            assumed += ["profile"] * (most is not None)
        if most is None and technology in {*_KINDS, *_WATER} - {"STORAGE"}:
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


def _layout_type(gen: Entry, g: Generator) -> str:
    """The layout's own word for a type that is written another way."""
    if known := next((name for name, t in _TECHNOLOGIES.items() if t == g.technology), ""):
        return known
    return "HYDRO" if re.search(r"\bHYDRO(ELECTRIC)?\b", _type(gen)) else _type(gen)


def _has_reactance(gen: Entry) -> bool:
    return gen.number("Unit X p.u.", 0) > 0


def _reactance(gen: Entry) -> float:
    return gen.number("Unit X p.u.") + gen.number("Transformer X p.u.", 0)
