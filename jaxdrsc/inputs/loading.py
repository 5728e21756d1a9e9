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

from jaxdrsc.inputs import links as link_table
from jaxdrsc.inputs import profiles as profile_table
from jaxdrsc.inputs import units as unit_table
from jaxdrsc.inputs.assumed import assumed_cells, assumed_terminals, assumed_values
from jaxdrsc.inputs.correlation import correlation_from_table
from jaxdrsc.inputs.islands import energised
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
from jaxdrsc.study.links import Terminal
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import Network, single_bus
from jaxdrsc.study.origin import TABLES, Origin
from jaxdrsc.study.period import scheduled_profiles
from jaxdrsc.study.settings import FORMAT, Settings, overridden, parse_settings
from jaxdrsc.study.units import Unit

BUNDLED = Path(__file__).parent / "data"
_ALIASES = {"units": UNIT_ALIASES, "profiles": profile_table.ALIASES}


def load_study(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a bundled name, a folder or a TOML file. `overrides` maps `section.key` to a value.

    Raises `StudyError` with every problem found.
    """
    path = _locate(source)
    notes: list[str] = []
    raw = read_settings(path, overrides or {}, notes)
    version = raw.pop("format", None)
    if version not in (FORMAT, str(FORMAT)):
        found = "is missing" if version is None else f"= {version!r} is not one this version reads"
        raise StudyError(f"{path.name}: format {found}; a study starts with `format = {FORMAT}`")
    code_page = _code_page(raw.pop("encoding", None), path.name)
    files = {key: raw.pop(key, None) for key in TABLES}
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
    read_from = Origin(path.resolve(), dict(overrides or {}))
    has_links = files["links"] is not None
    return _assemble(name, origin, raw, network, table, scans, notes, has_links, read_from)


def read_settings(path: Path, overrides: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """All keys of a study's TOML file."""
    text = _plain_spaces(read_text(path, notes))
    try:
        raw = parse_nested(tomllib.loads, text)
    except ValueError as error:
        raise StudyError(f"{path.name}: not valid TOML: {error}") from None
    return overridden(raw, overrides, notes)


def study_from_frames(
    network: str | os.PathLike[str] | Network | None,
    units: Any,
    profiles: Any,
    settings: Mapping[str, Any] | None = None,
    name: str = "study",
    *,
    links: Any = None,
) -> Study:
    """A study from DataFrames with the tables' columns. `settings` maps `section.key`.

    With None for `network`, all units stand on one bus and stability is not assessed.
    """
    notes: list[str] = []
    frames = {"units": units, "profiles": profiles, "links": links}

    def table(key: str, required: Collection[str], some_of: Collection[str] = ()) -> Table:
        if key in frames:
            return frame_table(key, frames[key], required, notes, _ALIASES.get(key))
        return read_table(Path(key), required, notes, some_of=some_of)

    def grid() -> Network:
        if network is None or isinstance(network, Network):
            return network or single_bus()
        return read_network(os.fspath(network), Path(), notes)

    raw, scans = (
        overridden({}, settings or {}, notes),
        partial(read_scans, folder=Path(), notes=notes),
    )
    return _assemble(name, "settings", raw, grid, table, scans, notes, links is not None)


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
    has_links: bool,
    read_from: Origin | None = None,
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
    rows, cells, is_whole = None, {}, True
    with problems.gather():
        rows = table("units", unit_table.required_columns(network))
        units, cells = unit_table.parse_units(rows, network, problems, notes), assumed_cells(rows)
    terminals: tuple[Terminal, ...] = ()
    if has_links and network:
        count = len(problems)
        with problems.gather():
            if not network.is_given:
                raise StudyError(f"{origin}: links need a network, and the study has none")
            links = table("links", link_table.REQUIRED)
            terminals = link_table.parse_links(links, network, units, problems, notes)
            cells |= assumed_terminals(links, terminals)
        units, is_whole = (*units, *terminals), len(problems) == count
    elif network and (unused := [link.name for link in network.links if link.in_service]):
        notes.append(
            f"{network.name}: {len(unused)} HVDC link(s) are left out, because the study has no "
            f"links table, which `init` drafts: {listed(unused)}"
        )
    if rows and is_whole and (network or not has_links):
        problems.extend(unit_table.fleet_faults(rows, terminals, not network or network.is_given))
    with problems.gather():
        hours = table("profiles", profile_table.REQUIRED)
        named = megawatt_columns(settings.schedule)
        profiles = profile_table.parse_profiles(hours, units, in_mw, notes, named)
    # The parts can be joined only if the units table had both kinds of unit that a study needs.
    has_farm = any(u.kind == "gfl" for u in units) or not (network and network.is_given)
    is_whole &= has_farm and any(u.is_source for u in units)
    if network and profiles and scans is not None and is_whole:
        with problems.gather():
            grid = energised(network, units, notes)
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
    unique = tuple(dict.fromkeys(notes))
    return replace(
        study, notes=unique, assumed_values=values, assumed_cells=cells, origin=read_from
    )
