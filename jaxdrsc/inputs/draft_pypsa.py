"""A study's files from a PyPSA network."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.draft import Draft
from jaxdrsc.inputs.draft_kinds import Kinds, kind_notes
from jaxdrsc.inputs.draft_links import joined_links, link_table, usable_links
from jaxdrsc.inputs.profiles import free_column
from jaxdrsc.inputs.pypsa.components import hour_labels, other_component_notes
from jaxdrsc.inputs.pypsa.files import open_network
from jaxdrsc.inputs.pypsa.fleet import PypsaFleet
from jaxdrsc.inputs.pypsa.grid import bus_loads, bus_numbers, passive_grid
from jaxdrsc.inputs.pypsa.links import AC, dc_buses, pypsa_links
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import FileLink, Network

_MOST_HOURS = 168


def study_from_pypsa(
    network: Any,
    settings: Mapping[str, Any] | None = None,
    kinds: Mapping[str, str] | None = None,
    name: str = "study",
) -> Study:
    """From a `pypsa.Network`, a netCDF file or a CSV folder. `kinds` maps carriers to kinds.

    The study's `notes` name all that was assumed, changed or left out.
    """
    chosen = Kinds([f"{carrier}={kind}" for carrier, kind in (kinds or {}).items()])
    return replace(draft_pypsa(network, chosen, None).study(settings), name=name)


def draft_pypsa(source: Any, kinds: Kinds, island: int | None) -> Draft:
    notes: list[str] = []
    network = open_network(source, notes)
    hours, numbers = hour_labels(network, notes), bus_numbers(network)
    loads = bus_loads(network, "p_set")
    grid = passive_grid("network.m", network, loads.clip(lower=0).mean(), notes)
    availability: dict[str, np.ndarray] = {}
    links = pypsa_links(network, numbers, partial(_named_column, availability), notes)
    links = usable_links("the PyPSA network", links, notes)
    inside, links = _islands(grid, network, links, kinds, island, notes)
    loads = loads[loads.columns.intersection(inside.index, sort=False)]
    fleet = PypsaFleet(network, inside, kinds, notes)
    for bus in loads.columns[(loads < 0).any()]:
        fleet.add_negative_load(bus, (-loads[bus]).clip(lower=0).to_numpy())
    notes += other_component_notes(network)

    rows, loads = fleet.rows, loads.clip(lower=0)
    has_grid = any(row["kind"] == "gfl" for row in rows)
    has_grid |= any(kind not in ("gfm", "dc") for link in links for kind in link.kinds)
    if not has_grid and len(inside) > 1:
        raise StudyError(
            "no generator of the PyPSA network is grid-following, so nothing can become unstable; "
            "give one a carrier such as wind or solar, or name it with --kind LABEL=gfl"
        )
    if guessed := [row["name"] for row in rows if has_grid and "x_own_pu" in row["assumed"]]:
        notes.append(
            "PyPSA holds no machine's reactance, so one is assumed; give x_own_pu and rating_mva "
            f"for {listed(guessed)}"
        )
    areas = _areas(loads)
    demand = {name: loads[buses].sum(axis=1).to_numpy() for name, buses in areas.items()}
    columns = {"hour": hours, "demand_mw": loads.sum(axis=1).to_numpy()}
    schedule: dict[str, Any] = {"allow_shedding": False, "line_limits": len(inside) > 1}
    schedule["demand_areas"] = {name: numbers[buses].tolist() for name, buses in areas.items()}
    if len(hours) > _MOST_HOURS:
        schedule |= {"start": hours[0], "hours": 24}
        notes.append(f"the first 24 of {len(hours)} snapshots are scheduled; see schedule.start")
    files = {}
    if list(numbers.astype(str)) != list(numbers.index):
        files["bus_numbers.csv"] = pd.DataFrame({"bus": numbers, "name": numbers.index})
        notes.append("buses are numbered from 1, in the order of the network's table of buses")
    return Draft(
        "the PyPSA network",
        grid if has_grid else None,
        pd.DataFrame(rows or [{"assumed": ""}], dtype=object),
        pd.DataFrame(columns | demand | fleet.profiles | availability),
        schedule,
        notes,
        account=kind_notes(fleet.classified),
        other_files=files,
        links=link_table(links, [row["name"] for row in rows]),
    )


def _named_column(columns: dict[str, np.ndarray], name: str, factors: np.ndarray) -> str:
    columns[column := free_column(name, "available", columns)] = factors
    return column


def _islands(
    grid: Network,
    network: Any,
    links: list[FileLink],
    kinds: Kinds,
    bus: int | None,
    notes: list[str],
) -> tuple[pd.Series, list[FileLink]]:
    """The buses that branches and links join to `bus`, or else to the most AC demand."""
    if bus is not None and bus not in grid.row_of:
        raise StudyError(f"bus {bus} is not in the PyPSA network, so it names no island")
    numbers, is_ac = (
        bus_numbers(network),
        network.c.buses.static.carrier.str.contains(AC, case=False),
    )
    counts = np.isin(grid.buses, numbers[is_ac] if is_ac.any() else numbers)
    weight = np.bincount(grid.island, (grid.load_mw + 1e-9) * counts)
    bus = int(grid.buses[grid.island == weight.argmax()][0]) if bus is None else bus
    rows = PypsaFleet(network, numbers, kinds, []).rows if links else []
    fed = [row["bus"] for row in rows if row["kind"] in ("sg", "gfm")]
    links, part = joined_links(grid, links, bus, fed, notes)
    is_inside = numbers.isin(part.buses)
    if others := list(numbers.index[is_inside & ~is_ac & ~(dc_buses(network) & bool(links))]):
        notes.append(f"buses whose carrier is not AC are taken as AC: {listed(others)}")
    if not is_inside.all():
        notes.append(
            f"no link joins them to the drafted island, so "
            f"{grid.load_mw.sum() - part.load_mw.sum():,.0f} MW of mean demand is left out with "
            f"the buses {listed(numbers.index[~is_inside])}"
        )
    return numbers[is_inside], links


def _areas(loads: pd.DataFrame) -> dict[str, list[str]]:
    """The buses whose demand has one shape, under a name for its column. One shape needs none."""
    by_shape: dict[bytes, list[str]] = {}
    for bus in loads.columns[loads.any()]:
        shape = (loads[bus] / loads[bus].mean()).round(9).to_numpy()
        by_shape.setdefault(shape.tobytes(), []).append(bus)
    areas: dict[str, list[str]] = {}
    for buses in by_shape.values() if len(by_shape) > 1 else ():
        areas[free_column(f"demand {buses[0]}", "mw", areas)] = buses
    return areas
