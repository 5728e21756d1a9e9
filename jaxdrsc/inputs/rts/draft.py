"""A study from a folder in the layout of RTS-GMLC, with all the hours of its series."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.draft_kinds import Kinds
from jaxdrsc.inputs.draft_settings import STABILITY_TOML
from jaxdrsc.inputs.loading import load_study
from jaxdrsc.inputs.profiles import free_column
from jaxdrsc.inputs.rts.fleet import Fleet
from jaxdrsc.inputs.rts.series import Series
from jaxdrsc.inputs.rts.source import Entry, has_rows, read_entries, source_folder
from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study.errors import StudyError, listed

_TOML = """\
format = 1
network = "network.m"
units = "units.csv"  # the column "assumed" lists what each row assumes
profiles = "profiles.csv"
profiles_in_mw = true

{stability}
[schedule]
start = "{first:%Y-%m-%d}"  # any day up to {last:%Y-%m-%d}
hours = {hours}
shed_cost = 10000   # ASSUMED: per MWh of demand not served
line_limits = true  # the continuous ratings, under DC power flow
{reserve}
[schedule.demand_areas]
{areas}
"""
_RESERVE = 'reserve_profile = "reserve_mw"  # ASSUMED: spinning reserve may be held in any area\n'
_READ = (
    "bus",
    "branch",
    "dc_branch",
    "gen",
    "storage",
    "timeseries_pointers",
    "reserves",
    "simulation_objects",
)
_LEFT_OUT = (
    "outage rates and emissions are not used; voltage limits of 0.95 to 1.05 p.u. are assumed; "
    "minimum times are rounded up to whole hours, and no unit has an initial state"
)


def draft_rts(source: str, kinds: Sequence[str] = ()) -> tuple[dict[str, Any], list[str]]:
    """The study's files as bytes or DataFrames, and notes."""
    folder, notes = source_folder(source), list[str]()
    buses = read_entries(folder / "bus.csv", ("Bus ID", "MW Load", "Area"), notes)
    branches = read_entries(folder / "branch.csv", ("From Bus", "To Bus", "X"), notes)
    network = _matpower(buses, branches)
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
    settings = _TOML.format(
        stability=STABILITY_TOML,
        first=times[0],
        last=times[-1],
        hours=min((times[-1] - times[0]) // pd.Timedelta(hours=1) + 1, 24),
        reserve=_RESERVE * bool(reserve),
        areas="\n".join(f"{json.dumps(k, ensure_ascii=False)} = {v}" for k, v in areas.items()),
    )
    files = {
        "units.csv": units[[*units.columns.drop("assumed"), "assumed"]],
        "profiles.csv": profiles,
        "network.m": network.encode(),
        "study.toml": settings.encode(),
    }
    notes += _notes_on_loading(source, files)
    # The terms of RTS-GMLC ask that every copy of the data carries them.
    for terms in (folder / "LICENSE.md", folder / "../LICENSE.md"):
        if terms.is_file():
            files["NOTICE.md"] = read_bytes(terms)
    return files, list(dict.fromkeys(notes + fleet.account))


def _matpower(buses: list[Entry], branches: list[Entry]) -> str:
    """The layout gives reactances on 100 MVA."""
    numbers, lines = [bus.whole("Bus ID") for bus in buses], []
    for branch in branches:
        start, end = branch.whole("From Bus"), branch.whole("To Bus")
        for bus in {start, end}.difference(numbers):
            raise StudyError(f"{branch.place}: bus {bus} is not in bus.csv; mend the number")
        ratings = " ".join(str(branch.number(f"{k} Rating", 0)) for k in ("Cont", "LTE", "STE"))
        tap = branch.number("Tr Ratio", 0)
        series = f"{branch.number('R', 0)} {branch.number('X')} {branch.number('B', 0)}"
        lines.append(f"{start} {end} {series} {ratings} {tap} 0 1 -360 360;")
    rows = (
        f"{number} {1 if i else 3} {bus.number('MW Load')} {bus.number('MVAR Load', 0)} "
        f"{bus.number('MW Shunt G', 0)} {bus.number('MVAR Shunt B', 0)} 1 1 0 "
        f"{bus.number('BaseKV', 0)} 1 1.05 0.95;"
        for i, (number, bus) in enumerate(zip(numbers, buses, strict=True))
    )
    head = ("function mpc = network", "mpc.version = '2';", "mpc.baseMVA = 100;")
    return "\n".join([*head, "mpc.bus = [", *rows, "];", "mpc.branch = [", *lines, "];", ""])


def _demand(
    buses: list[Entry], series: Series, notes: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, list[int]]]:
    """Each area's demand, and its buses, under the name of its column."""
    demand: dict[str, np.ndarray] = {}
    areas, named = {}, series.objects("Area", "MW Load")
    for area in named:
        column, values = (
            free_column(f"area {area}", "mw", demand),
            series.get("Area", area, "MW Load"),
        )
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
    if (path := folder / "dc_branch.csv").is_file():
        links = len(read_text(path, []).strip().splitlines()[1:])
        notes += [f"{path.name}: {links} HVDC link(s) are left out"] * bool(links)
    if others := sorted(
        path.name
        for path in folder.glob("*.csv")
        if path.stem not in _READ and path.resolve() not in series
    ):
        notes.append(f"these files are not read: {listed(others)}")
    return notes


def _notes_on_loading(source: str, files: dict[str, Any]) -> tuple[str, ...]:
    """A draft that would not load is refused before it is written."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            data = content if isinstance(content, bytes) else content.to_csv(index=False).encode()
            Path(folder, name).write_bytes(data)
        try:
            return load_study(folder).notes
        except StudyError as error:
            raise StudyError(*(f"{source}, as {problem}" for problem in error.problems)) from None
