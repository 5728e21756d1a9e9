"""A first study for a network, with everything that had to be assumed marked as such."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.draft_costs import rounded
from jaxdrsc.inputs.draft_units import (
    Plant,
    farm_row,
    farm_rows,
    settle,
    source_rows,
    with_unique_names,
)
from jaxdrsc.inputs.loading import study_from_frames
from jaxdrsc.inputs.network_files import NAMED_CASES, read_network
from jaxdrsc.inputs.pglib_uc import draft_pglib_uc, is_pglib_uc
from jaxdrsc.inputs.psse.dyr import with_dynamics
from jaxdrsc.inputs.rts.draft import draft_rts
from jaxdrsc.inputs.rts.source import is_rts_layout
from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import Network

_TOML = """\
format = 1
network = {network}
units = "units.csv"        # the column "assumed" lists what each row assumes
profiles = "profiles.csv"  # ASSUMED: an example day, which peaks at {peak:,.0f} MW

[stability]
index = "gscr"
limit = 2.0        # ASSUMED: the least gSCR at which your inverters are stable
confidence = 0.95  # ASSUMED: how sure you must be of that in each hour

[uncertainty]
cv = 0.05  # ASSUMED: each reactance's standard deviation over its mean; a cv column overrides it

# With no [surrogate] section, its settings are chosen for you and reported.

[schedule]
hours = 24
shed_cost = 10000    # ASSUMED: per MWh of demand not served
line_limits = false  # true enforces the network's ratings under DC power flow
"""


def draft_study(
    source: str, farms: Sequence[str], dynamics: Path | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The study's files as bytes or DataFrames, and notes. `farms` holds BUS:MW texts."""
    is_rts = source.strip().lower() not in NAMED_CASES and is_rts_layout(source)
    if not (is_rts or is_pglib_uc(Path(source))):
        return _draft_for_network(source, farms, dynamics)
    if farms or dynamics:
        raise StudyError(
            f"{source} lists its own units, so --gfl and --dyr do not apply; "
            "leave them out, and edit units.csv afterwards"
        )
    return draft_rts(source) if is_rts else draft_pglib_uc(Path(source))


def _draft_for_network(
    source: str, farms: Sequence[str], dynamics: Path | None
) -> tuple[dict[str, Any], list[str]]:
    notes: list[str] = []
    whole = read_network(source, Path(), notes)
    generators = list(whole.generators)
    if dynamics:
        generators = with_dynamics(generators, dynamics.name, read_text(dynamics, notes), notes)
    network, plants = _main_island(whole, settle(generators, whole.base_mva, notes), notes)
    plants = _inductive(network, plants, notes)
    sources = [plant for plant in plants if plant.generator.kind != "gfl"]

    capacity = sum(plant.generator.p_max_mw for plant in sources)
    capacity = capacity or sum(plant.generator.p_max_mw for plant in plants)
    peak = min(network.load_mw.sum(), capacity) if network.load_mw.sum() > 0 else 0.6 * capacity
    profiles = _example_day(peak)
    followers = farm_rows([plant for plant in plants if plant.generator.kind == "gfl"])
    taken = {row["bus"] for row in followers}
    for bus, size in (_site(text, network) for text in farms):
        followers.append(farm_row(bus, size, "profile group power_factor"))
        if bus in taken:
            notes.append(
                f"--gfl adds a farm at bus {bus}, beside the one that the files have there"
            )
    if not followers:
        site = _example_site(network, sources[0].generator.bus, peak)
        followers = [farm_row(*site, "the whole row is an example")]
    rows = source_rows(sources, network.base_mva, profiles.demand_mw.min()) + followers
    units = pd.DataFrame(with_unique_names(rows), dtype=object)
    units = units[[*units.columns.drop("assumed"), "assumed"]]
    profiles = profiles.drop(columns=list({"wind", "solar"} - set(units.profile)))
    notes += study_from_frames(source, units, profiles).notes

    files: dict[str, Any] = {"units.csv": units, "profiles.csv": profiles}
    name = source.strip().lower()
    if name not in NAMED_CASES:
        name = f"network{Path(source).suffix.lower()}"
        files[name] = read_bytes(Path(source))
    files["study.toml"] = _TOML.format(network=json.dumps(name), peak=peak).encode()
    return files, list(dict.fromkeys(notes))


def _main_island(
    whole: Network, plants: list[Plant], notes: list[str]
) -> tuple[Network, list[Plant]]:
    """The largest island that has a source, and the plants on it."""
    buses = [g.bus for g, _ in plants if g.kind != "gfl"]
    if not buses or not any(g.p_max_mw for g, _ in plants):
        raise StudyError(
            f"{whole.name} has no generator in service with a positive maximum output, or none "
            "that is synchronous or forms the grid; a study needs both"
        )
    size = np.bincount(whole.island)
    network = whole.island_of(max(buses, key=lambda bus: size[whole.island[whole.row_of[bus]]]))
    if apart := [str(g.bus) for g, _ in plants if g.bus not in network.row_of]:
        notes.append(f"generators on a smaller island are left out, at bus {listed(apart)}")
    return network, [plant for plant in plants if plant.generator.bus in network.row_of]


def _inductive(network: Network, plants: list[Plant], notes: list[str]) -> list[Plant]:
    buses = [g.bus for g, _ in plants]
    try:
        network.require_inductive(buses)
    except StudyError:
        beside = set(buses) & set(network.ends[network.susceptance < 0].ravel().tolist())
        plants = [plant for plant in plants if plant.generator.bus not in beside]
        if all(g.kind == "gfl" for g, _ in plants):
            raise
        notes.append(
            f"generators at buses {sorted(beside)} stand behind a negative reactance and are "
            "left out"
        )
    return plants


def _site(text: str, network: Network) -> tuple[int, float]:
    try:
        first, second = text.split(":")
        bus, size = int(first), float(second)
    except ValueError:
        raise StudyError(f"--gfl '{text}' is not of the form BUS:MW, as in 26:500") from None
    if bus not in network.row_of:
        raise StudyError(f"--gfl {text}: bus {bus} is not in the main island of {network.name}")
    if not 0 < size < math.inf:
        raise StudyError(f"--gfl {text}: the size must be a positive number of MW")
    return bus, size


def _example_site(network: Network, fallback: int, peak: float) -> tuple[int, float]:
    """A third of the peak, at the largest load that is not beside a series capacitor."""
    inner = np.isin(network.buses, network.ends[network.susceptance < 0]) | (network.buses < 0)
    bus = (
        fallback
        if inner.all()
        else network.buses[np.where(inner, -np.inf, network.load_mw).argmax()]
    )
    return int(bus), float(f"{peak / 3:.2g}")


def _example_day(peak: float) -> pd.DataFrame:
    hour = np.arange(24)
    phase = 2 * np.pi * hour / 24
    demand = peak * (0.85 + 0.15 * np.cos(phase - 2 * np.pi * 17 / 24))
    wind = 0.55 + 0.35 * np.cos(phase - 2 * np.pi * 3 / 24)
    solar = (0.8 * np.cos(phase - np.pi)).clip(0)
    columns = {"demand_mw": map(rounded, demand), "wind": wind.round(2), "solar": solar.round(2)}
    return pd.DataFrame({"hour": hour, **columns})
