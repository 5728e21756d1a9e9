"""A first study for a network, with everything that had to be assumed marked as such."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.loading import study_from_frames
from jaxdrsc.inputs.network_files import NAMED_CASES, read_network
from jaxdrsc.inputs.text import read_bytes
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import Generator, Network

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
_X_OWN_PU, _MARGINAL_COST, _POWER_FACTOR = 0.25, 50.0, 0.9


def draft_study(source: str, farms: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The study's files as bytes or DataFrames, and notes. `farms` holds BUS:MW texts."""
    notes: list[str] = []
    whole = read_network(source, Path(), notes)
    generators = [g for g in whole.generators if 0 < g.p_max_mw < math.inf]
    if not generators:
        raise StudyError(f"{whole.name} has no generator in service with a positive maximum output")
    island_of = {g: whole.island[whole.row_of[g.bus]] for g in generators}
    main = max(generators, key=lambda g: np.count_nonzero(whole.island == island_of[g]))
    network = whole.island_of(main.bus)
    generators = [g for g in generators if g.bus in network.row_of]
    if left := len(whole.generators) - len(generators):
        notes.append(f"{left} generator(s) with no output, or on a smaller island, are left out")

    try:
        network.require_inductive([g.bus for g in generators])
    except StudyError:
        beside = sorted(
            {g.bus for g in generators}
            & set(network.ends[network.susceptance < 0].ravel().tolist())
        )
        if not (generators := [g for g in generators if g.bus not in beside]):
            raise
        notes.append(
            f"generators at buses {beside} stand behind a negative reactance and are left out"
        )

    capacity = sum(g.p_max_mw for g in generators)
    peak = min(network.load_mw.sum(), capacity) if network.load_mw.sum() > 0 else 0.6 * capacity
    profiles = _example_day(peak)
    rows = _machines(generators, network.base_mva, profiles.demand_mw.min())
    sites = [_site(text, network) for text in farms] or [_example_site(network, generators, peak)]
    units = pd.DataFrame(rows + _farms(sites, given=bool(farms)), dtype=object)
    units = units[[*units.columns.drop("assumed"), "assumed"]]
    notes += study_from_frames(source, units, profiles).notes

    files: dict[str, Any] = {"units.csv": units, "profiles.csv": profiles}
    name = source.strip().lower()
    if name not in NAMED_CASES:
        name = f"network{Path(source).suffix.lower()}"
        files[name] = read_bytes(Path(source))
    files["study.toml"] = _TOML.format(network=json.dumps(name), peak=peak).encode()
    return files, list(dict.fromkeys(notes))


def _machines(
    generators: list[Generator], base_mva: float, least_demand: float
) -> list[dict[str, Any]]:
    """One machine always runs, so that no commitment leaves the grid without a source."""
    anchor = max(generators, key=lambda g: (g.p_min_mw <= least_demand / 2, g.p_max_mw))
    rows, names = [], _unique([f"G{g.bus}" for g in generators])
    for name, g in zip(names, generators, strict=True):
        # Many files leave the machine's base at the system's, which says nothing.
        rated = g.rating_mva != base_mva and g.p_max_mw <= g.rating_mva <= 3 * g.p_max_mw
        must_run = g is anchor and g.p_min_mw <= least_demand
        assumed = {"kind": True, "x_own_pu": True, "rating_mva": not rated}
        assumed |= {"marginal_cost": g.marginal_cost is None, "must_run": must_run}
        rows.append(
            {
                **{"name": name, "kind": "sg", "bus": g.bus},
                **{"p_max_mw": _round(g.p_max_mw), "p_min_mw": _round(g.p_min_mw)},
                "x_own_pu": _X_OWN_PU,
                "rating_mva": _round(g.rating_mva if rated else g.p_max_mw / _POWER_FACTOR),
                "no_load_cost": _round(g.no_load_cost),
                "marginal_cost": _round(
                    _MARGINAL_COST if g.marginal_cost is None else g.marginal_cost
                ),
                "startup_cost": _round(max(g.startup_cost, 0.0)),
                **dict.fromkeys(("startup_time_h", "min_up_h", "min_down_h", "ramp_mw_per_h")),
                "must_run": "yes" if must_run else "no",
                "assumed": " ".join(key for key in assumed if assumed[key]) + "; no times or ramp",
            }
        )
    return rows


def _farms(sites: list[tuple[int, float]], given: bool) -> list[dict[str, Any]]:
    assumed = "profile group" if given else "the whole row is an example"
    common = {"profile": "wind", "group": "wind", "assumed": assumed}
    return [
        {"name": name, "kind": "gfl", "bus": bus, "p_max_mw": size, **common}
        for name, (bus, size) in zip(_unique([f"W{bus}" for bus, _ in sites]), sites, strict=True)
    ]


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


def _example_site(network: Network, generators: list[Generator], peak: float) -> tuple[int, float]:
    """A third of the peak, at the largest load that is not beside a series capacitor."""
    inner = np.isin(network.buses, network.ends[network.susceptance < 0]) | (network.buses < 0)
    bus = (
        generators[0].bus
        if inner.all()
        else network.buses[np.where(inner, -np.inf, network.load_mw).argmax()]
    )
    return int(bus), float(f"{peak / 3:.2g}")


def _example_day(peak: float) -> pd.DataFrame:
    hour = np.arange(24)
    phase = 2 * np.pi * hour / 24
    demand = peak * (0.85 + 0.15 * np.cos(phase - 2 * np.pi * 17 / 24))
    wind = 0.55 + 0.35 * np.cos(phase - 2 * np.pi * 3 / 24)
    return pd.DataFrame({"hour": hour, "demand_mw": map(_round, demand), "wind": wind.round(2)})


def _unique(names: list[str]) -> list[str]:
    total = Counter(names)
    return [
        f"{name}_{names[: i + 1].count(name)}" if total[name] > 1 else name
        for i, name in enumerate(names)
    ]


def _round(value: float) -> float:
    return float(f"{value:.6g}")
