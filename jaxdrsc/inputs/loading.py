"""Assemble a `Study` from a folder, a TOML file, a bundled name or DataFrames."""

import codecs
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxdrsc.inputs import profiles as profile_table
from jaxdrsc.inputs import units as unit_table
from jaxdrsc.inputs.assumed import assumed_cells, assumed_values
from jaxdrsc.inputs.correlation import correlation_from_table
from jaxdrsc.inputs.network_files import read_network
from jaxdrsc.inputs.samples import samples_from_table
from jaxdrsc.inputs.scans import read_scans
from jaxdrsc.inputs.tables import Table, column_key, frame_table, read_table
from jaxdrsc.inputs.text import read_text
from jaxdrsc.inputs.unit_columns import ALIASES as UNIT_ALIASES
from jaxdrsc.study.converters.scan_file import ScanFile
from jaxdrsc.study.demand import megawatt_columns
from jaxdrsc.study.errors import Problems, StudyError, expected, listed
from jaxdrsc.study.limits import parse_nested
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import SHIFTER_PU, Network, single_bus
from jaxdrsc.study.period import scheduled_profiles
from jaxdrsc.study.settings import FORMAT, Settings, overridden, parse_settings
from jaxdrsc.study.units import Unit

BUNDLED = Path(__file__).parent / "data"
_FILES = ("network", "units", "profiles")
_ALIASES = {"units": UNIT_ALIASES, "profiles": profile_table.ALIASES}


def load_study(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a bundled name, a folder or a TOML file. `overrides` maps `section.key` to a value.

    Raises `StudyError` with every problem found.
    """
    path = _locate(source)
    notes: list[str] = []
    text = _plain_spaces(read_text(path, notes))
    try:
        raw = parse_nested(tomllib.loads, text)
    except ValueError as error:
        raise StudyError(f"{path.name}: not valid TOML: {error}") from None
    raw = overridden(raw, overrides or {}, notes)
    version = raw.pop("format", None)
    if version not in (FORMAT, str(FORMAT)):
        found = "is missing" if version is None else f"= {version!r} is not one this version reads"
        raise StudyError(f"{path.name}: format {found}; a study starts with `format = {FORMAT}`")
    code_page = _code_page(raw.pop("encoding", None), path.name)
    files = {key: raw.pop(key, None) for key in _FILES}
    origin = f"{path.name} with overrides" if overrides else path.name

    def file_name(key: str) -> str:
        name = files.get(key, key)
        if not isinstance(name, str):
            raise StudyError(f'{origin}: {key} must name a file, as in {key} = "..."')
        return name.replace("\\", "/")

    def table(key: str, required: Collection[str], some_of: Collection[str] = ()) -> Table:
        return read_table(
            path.parent / file_name(key), required, notes, code_page, _ALIASES.get(key), some_of
        )

    def network() -> Network:
        if files["network"] is False:
            return single_bus()
        return read_network(file_name("network"), path.parent, notes, code_page)

    scans = partial(read_scans, folder=path.parent, notes=notes, code_page=code_page)
    name = path.resolve().parent.name if path.stem == "study" else path.stem
    return _assemble(name, origin, raw, network, table, scans, notes)


def study_from_frames(
    network: str | os.PathLike[str] | Network | None,
    units: Any,
    profiles: Any,
    settings: Mapping[str, Any] | None = None,
    name: str = "study",
) -> Study:
    """A study from two DataFrames with the tables' columns. `settings` maps `section.key`.

    With None for `network`, all units stand on one bus and stability is not assessed.
    """
    notes: list[str] = []
    frames = {"units": units, "profiles": profiles}

    def table(key: str, required: Collection[str], some_of: Collection[str] = ()) -> Table:
        if key in frames:
            return frame_table(key, frames[key], required, notes, _ALIASES[key])
        return read_table(Path(key), required, notes, some_of=some_of)

    def grid() -> Network:
        if network is None or isinstance(network, Network):
            return network or single_bus()
        return read_network(os.fspath(network), Path(), notes)

    raw, scans = (
        overridden({}, settings or {}, notes),
        partial(read_scans, folder=Path(), notes=notes),
    )
    return _assemble(name, "settings", raw, grid, table, scans, notes)


def _locate(source: str | os.PathLike[str]) -> Path:
    path = Path(source)
    bundled = sorted(item.name for item in BUNDLED.iterdir() if item.is_dir())
    if path.is_file() or (path / "study.toml").exists():
        return path if path.is_file() else path / "study.toml"
    if source in bundled:
        return BUNDLED / source / "study.toml"
    if path.is_dir():
        raise StudyError(f"{path}: this folder has no study.toml")
    raise StudyError(
        f"{path}: no such file, folder or bundled study; {expected(str(source), bundled)}"
    )


def _plain_spaces(text: str) -> str:
    """Text pasted from a page has no-break spaces, which TOML takes only inside quotes."""
    return re.sub('("[^"\n]*")|\u00a0', lambda match: match[1] or " ", text)


def _code_page(name: Any, origin: str) -> str | None:
    try:
        if name is not None:
            b"a".decode(codecs.lookup(name).name, errors="ignore")
    except (LookupError, TypeError, UnicodeError):
        raise StudyError(f"{origin}: encoding {name!r} is unknown; try 'cp1252'") from None
    return name


def _profiles_in_mw(given: Any, origin: str) -> list[str] | bool:
    names = [given] if isinstance(given, str) else given
    if isinstance(names, bool):
        return names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise StudyError(
            f'{origin}: profiles_in_mw = {given!r} should be true, false or a list such as ["wind"]'
        )
    return [column_key(name) for name in names]


def _assemble(
    name: str,
    origin: str,
    raw: dict[str, Any],
    read_grid: Callable[[], Network],
    table: Callable[..., Table],
    read_scan_files: Callable[[Settings], tuple[ScanFile, ...]],
    notes: list[str],
) -> Study:
    """Read every part even if another fails, so that one run lists all problems."""
    problems = Problems()
    section = raw.get("uncertainty")
    in_file = isinstance(section, dict) and isinstance(section.get("correlation"), str)
    correlation_file = raw["uncertainty"].pop("correlation") if in_file else None
    samples = section.pop("samples", None) if isinstance(section, dict) else None
    settings, network, profiles, marks = Settings(), None, None, raw.pop("assumed", [])
    units: tuple[Unit, ...] = ()
    in_mw: list[str] | bool = False
    with problems.gather():
        in_mw = _profiles_in_mw(raw.pop("profiles_in_mw", False), origin)
    with problems.gather():
        settings = parse_settings(raw, origin)
    scans = None
    with problems.gather():
        scans = read_scan_files(settings)
    with problems.gather():
        network = read_grid()
    with problems.gather():
        rows = table("units", unit_table.required_columns(network))
        units = unit_table.parse_units(rows, network, problems, notes)
    with problems.gather():
        hours = table("profiles", profile_table.REQUIRED)
        named = megawatt_columns(settings.schedule)
        profiles = profile_table.parse_profiles(hours, units, in_mw, notes, named)
    # The parts can be joined only if the units table had both kinds of unit that a study needs.
    has_farm = any(u.kind == "gfl" for u in units) or not (network and network.is_given)
    if network and profiles and scans is not None and has_farm and any(u.is_source for u in units):
        with problems.gather():
            grid = _energised(network, units, notes)
            part = scheduled_profiles(profiles, settings.schedule)
            whole = None if part is profiles else profiles
            study = Study(name, grid, units, part, settings, whole_profiles=whole, scans=scans)
            values = assumed_values(marks, profiles)
    problems.raise_any()
    if correlation_file:
        matrix = correlation_from_table(table(correlation_file, ["name"]), study.uncertainty.names)
        study = study.with_settings({"uncertainty.correlation": matrix})
    if isinstance(samples, str | os.PathLike):
        names = study.uncertainty.names
        found = table(os.fspath(samples), (), [column_key(name) for name in names])
        samples = replace(samples_from_table(found, names), name=os.fspath(samples))
    if samples is not None:
        study = study.with_settings({"uncertainty.samples": samples})
    unique, cells = tuple(dict.fromkeys(notes)), assumed_cells(rows)
    return replace(study, notes=unique, assumed_values=values, assumed_cells=cells)


def _energised(network: Network, units: tuple[Unit, ...], notes: list[str]) -> Network:
    """The one island that holds the units."""
    islands = {network.island[network.row_of[unit.bus]]: unit for unit in reversed(units)}
    if len(islands) > 1:
        examples = ", ".join(f"{u.name} (bus {u.bus})" for u in list(islands.values())[:5])
        raise StudyError(
            f"the units stand on {len(islands)} separate islands of {network.name}, for example "
            f"{examples}; islands share no power, so make one study for each"
        )
    island = network.island_of(units[0].bus)
    island.require_inductive([unit.bus for unit in units])
    notes += _left_out(network, island) + _tie_notes(island)
    return island


def _left_out(network: Network, island: Network) -> list[str]:
    """The other islands. Those with generators are live grids, and not stray buses."""
    apart = ~np.isin(network.buses, island.buses) & (network.buses >= 0)
    powered = np.isin(
        network.island, [network.island[network.row_of[g.bus]] for g in network.generators]
    )
    notes = []
    if (stray := apart & ~powered).any():
        notes.append(
            f"{network.name}: {stray.sum()} isolated bus(es) with {network.load_mw[stray].sum():g} "
            "MW of load reach no unit and are left out"
        )
    islands = []
    for label in np.unique(network.island[apart & powered]):
        rows = apart & (network.island == label)
        count = sum(bool(rows[network.row_of[g.bus]]) for g in network.generators)
        islands.append(
            f"that of bus {network.buses[rows][0]} ({rows.sum()} buses, {count} generator(s), "
            f"{network.load_mw[rows].sum():g} MW of load)"
        )
    if islands:
        notes.append(
            f"{network.name}: other islands with generators of their own are left out: "
            f"{listed(islands)}; `init --island BUS` drafts a study for one"
        )
    return notes


def _tie_notes(network: Network) -> list[str]:
    notes = []
    if ties := int(network.is_tie.sum()):
        notes.append(
            f"{network.name}: {ties} zero-impedance tie(s) join their buses into one node; "
            "their ratings are not enforced"
        )
    lossy = network.ac is not None and network.ac.r_pu != 0
    is_altered = network.is_tie & ((network.tap != 1) | lossy)
    shifts = (network.x_pu == SHIFTER_PU) & (network.shift_rad != 0)
    findings = {
        "without a reactance, these ties lose their ratio or resistance": is_altered,
        f"phase shifters with no reactance keep their angle, behind {SHIFTER_PU:g} p.u.": shifts,
    }
    for what, marked in findings.items():
        if names := [network.branch_name(int(branch)) for branch in np.flatnonzero(marked)]:
            notes.append(f"{network.name}: {what}: {listed(names)}")
    return notes
