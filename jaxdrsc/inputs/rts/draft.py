"""A study from a folder in the layout of RTS-GMLC, with all the hours of its series."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdrsc.inputs.assembly import LARGEST_BUS, Branch, Bus, assemble_network
from jaxdrsc.inputs.draft import SHED_COST, Assumed, Draft
from jaxdrsc.inputs.draft_kinds import Kinds
from jaxdrsc.inputs.draft_links import link_table, usable_links
from jaxdrsc.inputs.profiles import free_column
from jaxdrsc.inputs.rts.fleet import Fleet
from jaxdrsc.inputs.rts.series import Series
from jaxdrsc.inputs.rts.source import Entry, has_rows, read_entries, source_folder
from jaxdrsc.inputs.text import read_bytes
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import FileLink, Network

_VOLTAGES_PU = (0.95, 1.05)
_BUS_COLUMNS = ("MVAR Load", "MW Shunt G", "MVAR Shunt B", "BaseKV")
_READ = (
    *("bus", "branch", "dc_branch", "gen", "storage"),
    *("timeseries_pointers", "reserves", "simulation_objects"),
)
_LEFT_OUT = (
    "outage rates and emissions are not used; voltage limits of 0.95 to 1.05 p.u. are assumed; "
    "minimum times are rounded up to whole hours, and no unit has an initial state"
)


def draft_rts(source: str, kinds: Sequence[str] = ()) -> Draft:
    folder, notes = source_folder(source), list[str]()
    buses = read_entries(folder / "bus.csv", ("Bus ID", "MW Load", "Area"), notes)
    branches = []
    if len(buses) > 1 or has_rows(folder / "branch.csv"):
        branches = read_entries(folder / "branch.csv", ("From Bus", "To Bus", "X"), notes)
    network = _network(buses, branches)
    series = Series(folder, notes)
    demand, areas = _demand(buses, series, notes)
    reserve = _reserve(folder, series, notes)
    fleet = Fleet(folder, series, Kinds(kinds), notes)
    series.note_unused()
    notes += _left_out(folder, series.files_read)

    times = series.times
    assert times is not None
    columns = {"demand_mw": sum(demand.values()), **demand, **reserve, **fleet.profiles}
    profiles = pd.DataFrame({"hour": times.strftime("%Y-%m-%d %H:%M"), **columns}).round(6)
    units = pd.DataFrame(fleet.rows, dtype=object).dropna(axis=1, how="all")
    schedule = {
        "start": f"{times[0]:%Y-%m-%d}",
        "hours": min((times[-1] - times[0]) // pd.Timedelta(hours=1) + 1, 24),
        "shed_cost": SHED_COST,
        "line_limits": True,
        "demand_areas": areas,
    }
    if reserve:
        schedule["reserve_profile"] = Assumed("reserve_mw", "any area may hold the reserve")
    # The terms of RTS-GMLC ask that every copy of the data carries them.
    terms = [path for path in (folder / "LICENSE.md", folder / "../LICENSE.md") if path.is_file()]
    return Draft(
        source,
        network,
        units,
        profiles,
        schedule,
        notes,
        account=fleet.account,
        other_files={"NOTICE.md": read_bytes(terms[-1])} if terms else {},
        assumed={"v_max_pu": _VOLTAGES_PU[1]},
        profiles_in_mw=True,
        links=link_table(usable_links(source, _links(folder, network, notes), notes), units.name),
    )


def _links(folder: Path, network: Network, notes: list[str]) -> list[FileLink]:
    """The layout has a link's order and no rating, so it may carry that much either way."""
    path, links = folder / "dc_branch.csv", []
    for entry in read_entries(path, ("From Bus", "To Bus"), notes) if has_rows(path) else ():
        start, end = entry.whole("From Bus"), entry.whole("To Bus")
        for number in {start, end}.difference(network.row_of):
            raise StudyError(f"{entry.place}: bus {number} is not in bus.csv; mend the number")
        mw, kv = abs(entry.number("MW Load", 0)), entry.number("V Mag kV", 0)
        efficiency = 1 - entry.number("R Line", 0) * mw / kv**2 if kv else 1.0
        kinds = ["lcc" * bool(entry.number(f"{side} Series Bridges", 0)) for side in ("From", "To")]
        link = FileLink(entry.text("UID") or f"DC {start}-{end}", start, end, -mw, mw, efficiency)
        links.append(link._replace(kinds=(kinds[0], kinds[1]), assumed=("p_min_mw",)))
    return links


def _network(buses: list[Entry], branches: list[Entry]) -> Network:
    """The layout gives reactances on 100 MVA."""
    details, lines = {}, []
    for bus in buses:
        if (number := bus.whole("Bus ID")) in details or not 0 <= number <= LARGEST_BUS:
            raise StudyError(f"{bus.place}: bus {number} is repeated or out of range; renumber it")
        mvar, g, b, kv = (bus.number(name, 0) for name in _BUS_COLUMNS)
        details[number] = Bus(
            complex(bus.number("MW Load"), mvar), complex(g, b), *_VOLTAGES_PU, kv
        )
    for branch in branches:
        ends = branch.whole("From Bus"), branch.whole("To Bus")
        for number in set(ends).difference(details):
            raise StudyError(f"{branch.place}: bus {number} is not in bus.csv; mend the number")
        columns = ("Cont Rating", "LTE Rating", "STE Rating", "R", "B")
        tap, rest = branch.number("Tr Ratio", 0), [branch.number(name, 0) for name in columns]
        line = Branch(*ends, branch.number("X"), tap, 0, *rest)
        lines.append(line._replace(is_transformer=tap != 0))
    return assemble_network("network.m", 100, details, lines)


def _demand(
    buses: list[Entry], series: Series, notes: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, list[int]]]:
    """Each area's demand, and its buses, under the name of its column."""
    demand: dict[str, np.ndarray] = {}
    areas, named = {}, series.objects("Area", "MW Load")
    for area in named:
        column = free_column(f"area {area}", "mw", demand)
        values = series.get("Area", area, "MW Load")
        assert values is not None
        demand[column] = values
        areas[column] = [bus.whole("Bus ID") for bus in buses if bus.text("Area") == area]
        if not areas[column]:
            raise StudyError(
                f"timeseries_pointers.csv: area '{area}' has load, but no bus in bus.csv; "
                "mend its name"
            )
    if not demand:
        raise StudyError(
            "timeseries_pointers.csv: no DAY_AHEAD row gives an Area its MW Load; add one for each"
        )
    if bare := sorted({bus.text("Area") for bus in buses if bus.number("MW Load")} - set(named)):
        notes.append(f"bus.csv: area {listed(bare)} has no series of load, and so no demand")
    return demand, areas


def _reserve(folder: Path, series: Series, notes: list[str]) -> dict[str, np.ndarray]:
    """The spinning products. One with no series has the constant requirement of reserves.csv."""
    varying = series.objects("Reserve", "Requirement")
    parts = [series.get("Reserve", name, "Requirement") for name in varying if _spins(name)]
    path, others = folder / "reserves.csv", []
    for entry in read_entries(path, ("Reserve Product",), notes) if has_rows(path) else ():
        if (name := entry.text("Reserve Product")) in varying:
            continue
        if _spins(name) and entry.text("Direction").lower() != "down":
            assert series.times is not None
            parts.append(np.full(len(series.times), entry.number("Requirement (MW)")))
        else:
            others.append(name)
    if others:
        notes.append(f"{path.name}: only spinning reserve is held; left out: {listed(others)}")
    return {"reserve_mw": np.array(parts).sum(axis=0)} if parts else {}


def _spins(product: str) -> bool:
    return product.lower().startswith("spin") and "down" not in product.lower()


def _left_out(folder: Path, series: set[Path]) -> list[str]:
    notes = [_LEFT_OUT]
    tables = (path for path in folder.glob("*.csv") if path.resolve() not in series)
    if others := sorted(path.name for path in tables if path.stem not in _READ):
        notes.append(f"these files are not read: {listed(others)}")
    return notes
