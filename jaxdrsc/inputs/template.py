"""A first study for a network, with everything that had to be assumed marked as such."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.archives import packed
from jaxdrsc.inputs.cgmes.files import folder_files
from jaxdrsc.inputs.draft import SHED_COST, Draft
from jaxdrsc.inputs.draft_costs import rounded
from jaxdrsc.inputs.draft_kinds import Kinds, doubt_notes, kind_notes
from jaxdrsc.inputs.draft_links import joined_links, link_table, usable_links
from jaxdrsc.inputs.draft_pypsa import draft_pypsa
from jaxdrsc.inputs.draft_units import (
    Plant,
    farm_row,
    farm_rows,
    settle,
    source_rows,
    with_unique_names,
)
from jaxdrsc.inputs.network_files import NAMED_CASES, read_network
from jaxdrsc.inputs.pglib_uc import draft_pglib_uc, is_pglib_uc
from jaxdrsc.inputs.psse.dyr import with_dynamics
from jaxdrsc.inputs.pypsa.files import is_pypsa
from jaxdrsc.inputs.rts.draft import draft_rts
from jaxdrsc.inputs.rts.source import is_rts_layout
from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study.assumptions import EXAMPLE
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import FileLink, Generator, Network

_SOURCES = ("sg", "gfm")


def draft_study(
    source: str,
    farms: Sequence[str],
    dynamics: Path | None = None,
    kinds: Sequence[str] = (),
    island: int | None = None,
    converter: str | None = None,
) -> tuple[dict[str, Any], list[str]]:
    """The study's files as bytes or DataFrames, and notes. A draft that would not load is refused.

    `farms` holds BUS:MW texts and `kinds` LABEL=KIND texts. `island` is one of its buses.
    """
    given = {"--gfl": farms, "--dyr": dynamics, "--island": island is not None, "--kind": kinds}

    def refuse(*options: str) -> None:
        if used := [option for option in options if given[option]]:
            raise StudyError(
                f"{source} lists its own units, so {', '.join(options)} do not apply; "
                f"leave out {' and '.join(used)}, and edit units.csv afterwards"
            )

    is_path = source.strip().lower() not in NAMED_CASES
    if is_path and is_pypsa(Path(source)):
        refuse("--gfl", "--dyr")
        draft = draft_pypsa(source, Kinds(kinds), island)
    elif is_path and is_rts_layout(source):
        refuse("--gfl", "--dyr", "--island")
        draft = draft_rts(source, kinds)
    elif is_pglib_uc(Path(source)):
        refuse(*given)
        draft = draft_pglib_uc(Path(source))
    else:
        draft = _draft_for_network(source, farms, dynamics, Kinds(kinds), island)
    return draft.files(converter), list(draft.study().notes)


def _draft_for_network(
    source: str, farms: Sequence[str], dynamics: Path | None, kinds: Kinds, island: int | None
) -> Draft:
    notes: list[str] = []
    whole = read_network(source, Path(), notes)
    generators = [*whole.generators, *whole.offline_generators]
    if dynamics:
        generators = with_dynamics(generators, dynamics.name, read_text(dynamics, notes), notes)
    generators = [kinds.applied(generator) for generator in generators]
    kinds.require_used()
    network, plants, links = _islands(
        whole, settle(generators, whole.base_mva, notes), island, notes
    )
    plants = _inductive(network, plants, notes)
    sources = [plant for plant in plants if plant.generator.kind in _SOURCES]
    running = [g for g, _ in plants if g.in_service]

    capacity = sum(g.p_max_mw for g in running if g.kind in _SOURCES)
    capacity = capacity or sum(g.p_max_mw for g in running)
    peak = min(network.load_mw.sum(), capacity) if network.load_mw.sum() > 0 else 0.6 * capacity
    profiles = _example_day(peak)
    followers = farm_rows([plant for plant in plants if plant.generator.kind not in _SOURCES])
    taken = {g.bus for g in running if g.kind == "gfl"}
    for bus, size in (_site(text, network) for text in farms):
        followers.append(farm_row(bus, size, "profile group power_factor"))
        running.append(Generator(bus, "", 0, size, 0, 0, 0, kind="gfl", origin="--gfl"))
        if bus in taken:
            notes.append(
                f"--gfl adds a farm at bus {bus}, beside the one that the files have there"
            )
    has_terminal = any(link.in_service for link in links)
    if not (taken or farms or has_terminal):
        bus, size = _example_site(network, sources[0].generator.bus, peak)
        followers.append(farm_row(bus, size, f"{EXAMPLE}: bus p_max_mw"))
        running.append(Generator(bus, "", 0, size, 0, 0, 0, kind="gfl", origin="example"))
        notes.append(
            f"the files have no inverter plant in service, so an EXAMPLE farm of {size:,g} MW is "
            f"added at bus {bus}; name your own with --gfl BUS:MW or --kind LABEL=KIND"
        )
    least_mw = (profiles.demand_mw.min() * _load_shares(network)).tolist()
    rows = source_rows(sources, network, least_mw) + followers
    units = pd.DataFrame(with_unique_names(rows), dtype=object)
    if "in_service" in units:
        units["in_service"] = units.in_service.fillna("yes")
    profiles = profiles.drop(columns=list({"wind", "solar"} - set(units.get("profile", ()))))
    files: dict[str, Any] = {}
    name = source.strip().lower()
    if name not in NAMED_CASES and Path(source).is_dir():
        name = "network.zip"
        files[name] = packed(folder_files(Path(source)), compress=True)
    elif name not in NAMED_CASES:
        name = f"network{Path(source).suffix.lower()}"
        files[name] = read_bytes(Path(source))
    if whole.bus_names:
        files["buses.csv"] = pd.DataFrame(whole.bus_names.items(), columns=["bus", "name"])
    return Draft(
        Path(source).name,
        whole,
        units,
        profiles,
        {"hours": 24, "shed_cost": SHED_COST, "line_limits": False},
        notes,
        account=kind_notes(running),
        network_name=name,
        other_files=files,
        assumed=profiles.drop(columns="hour").mean().to_dict(),
        links=link_table(links, units.name),
    )


def _islands(
    whole: Network, plants: list[Plant], chosen: int | None, notes: list[str]
) -> tuple[Network, list[Plant], list[FileLink]]:
    """The island of the `chosen` bus, or else the largest that has a source, and those that links
    join to it, with their plants and those links."""
    if chosen is not None and chosen not in whole.row_of:
        raise StudyError(
            f"--island {chosen}: {whole.name} has no such bus; name any bus of the island"
        )
    among = whole if chosen is None else whole.islands_of([chosen])
    running = [g for g, _ in plants if g.in_service and g.bus in among.row_of]
    buses = [g.bus for g in running if g.kind in _SOURCES]
    if not buses or not any(g.p_max_mw for g in running):
        place = whole.name if chosen is None else f"the island of bus {chosen} in {whole.name}"
        raise StudyError(
            f"{place} has no generator in service with a positive maximum output, or none "
            "that is synchronous or forms the grid; a study needs both",
            *doubt_notes(running),
        )
    size = np.bincount(whole.island)
    first = max(buses, key=lambda bus: size[whole.island_at(bus)])
    fed = [g.bus for g, _ in plants if g.in_service and g.kind in _SOURCES]
    links, network = joined_links(
        whole, usable_links(whole.name, whole.links, notes), first, fed, notes
    )
    if apart := [g for g, _ in plants if g.bus not in network.row_of]:
        notes.append(
            f"{len(apart)} generator(s) with {sum(g.p_max_mw for g in apart):,.0f} MW stand "
            f"outside the drafted island and are left out, at bus "
            f"{listed(g.bus for g in apart)}"
        )
    return network, [plant for plant in plants if plant.generator.bus in network.row_of], links


def _load_shares(network: Network) -> np.ndarray:
    """By island."""
    load_mw = np.bincount(network.island, network.load_mw)
    return load_mw / load_mw.sum() if load_mw.sum() > 0 else np.ones(len(load_mw))


def _inductive(network: Network, plants: list[Plant], notes: list[str]) -> list[Plant]:
    buses = [g.bus for g, _ in plants if g.in_service]
    try:
        network.require_inductive(buses)
    except StudyError:
        beside = set(buses) & set(network.ends[network.susceptance < 0].ravel().tolist())
        plants = [plant for plant in plants if plant.generator.bus not in beside]
        if not any(g.in_service and g.kind in _SOURCES for g, _ in plants):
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
        raise StudyError(f"--gfl {text}: bus {bus} is not in the drafted island of {network.name}")
    if not 0 < size < math.inf:
        raise StudyError(f"--gfl {text}: the size must be a positive number of MW")
    return bus, size


def _example_site(network: Network, fallback: int, peak: float) -> tuple[int, float]:
    """A third of the peak, at the largest load that is not beside a series capacitor."""
    inner = np.isin(network.buses, network.ends[network.susceptance < 0]) | (network.buses < 0)
    loads = np.where(inner, -np.inf, network.load_mw)
    bus = fallback if inner.all() else network.buses[loads.argmax()]
    return int(bus), float(f"{peak / 3:.2g}")


def _example_day(peak: float) -> pd.DataFrame:
    hour = np.arange(24)
    phase = 2 * np.pi * hour / 24
    demand = peak * (0.85 + 0.15 * np.cos(phase - 2 * np.pi * 17 / 24))
    wind = 0.55 + 0.35 * np.cos(phase - 2 * np.pi * 3 / 24)
    solar = (0.8 * np.cos(phase - np.pi)).clip(0)
    columns = {"demand_mw": map(rounded, demand), "wind": wind.round(2), "solar": solar.round(2)}
    return pd.DataFrame({"hour": hour, **columns})
