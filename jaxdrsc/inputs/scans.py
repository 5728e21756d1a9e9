"""Admittance scans: a table of columns, a laboratory's workbook, or Z-tool's text files."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxdrsc.inputs.tables import Table, read_table, sheet_tables
from jaxdrsc.inputs.text import read_text
from jaxdrsc.study.converters.scan_file import ScanFile, Sweep
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.settings import Settings

_ENTRIES = ("ydd", "ydq", "yqd", "yqq")
_POINT = {"power_pu": None, "reactive_pu": 0.0, "voltage_pu": 1.0}
_HERTZ = (1e-3, 1e5)
_ALIASES = dict.fromkeys(("frequency_hz", "frequency", "freq_hz", "f_hz", "f"), "frequency_hz")
# Z-tool's header has the frequency, and then one port's d and q.
_Z_TOOL = re.compile(r"\s*f\s+\S+_d\s+\S+_q\s")


def read_scans(
    settings: Settings, folder: Path, notes: list[str], code_page: str | None = None
) -> tuple[ScanFile, ...]:
    tables = (settings.converters or {}).values()
    names = dict.fromkeys((table.scan, table.scan_power_flow) for table in tables)
    return tuple(_read(folder, scan, flow, notes, code_page) for scan, flow in names if scan)


def _read(
    folder: Path, name: str, flow_name: str | None, notes: list[str], code_page: str | None
) -> ScanFile:
    path = folder / name.replace("\\", "/")
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods")
    text = "" if is_workbook else read_text(path, notes, code_page)
    if is_z_tool := bool(_Z_TOOL.match(text)):
        sweeps, is_siemens = [_z_tool(path.name, text)], True
    else:
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            tables = sheet_tables(path, ["frequency_hz"], notes, _ALIASES)
        else:
            tables = {"": read_table(path, ["frequency_hz"], notes, code_page, _ALIASES)}
        sweeps = [sweep for item in tables.items() for sweep in _sweeps(*item, notes)]
        is_siemens = any(_is_polar(table) for table in tables.values())
    flow = None
    if flow_name:
        flow = _power_flow(flow_name, read_text(folder / flow_name.replace("\\", "/"), notes))
    digest = hashlib.sha256(repr([flow, *(sweep[:2] for sweep in sweeps)]).encode())
    for sweep in sweeps:
        digest.update(sweep.hertz.tobytes() + sweep.admittance.tobytes())
    return ScanFile(name, flow_name, digest.hexdigest(), tuple(sweeps), is_siemens, is_z_tool, flow)


def _is_polar(table: Table) -> bool:
    return "ydd_db" in table.columns and "ydd_re" not in table.columns


def _sweeps(sheet: str, table: Table, notes: list[str]) -> Iterator[Sweep]:
    parts = ("db", "deg") if _is_polar(table) else ("re", "im")
    columns = ["frequency_hz", *(f"{entry}_{part}" for entry in _ENTRIES for part in parts)]
    if missing := [column for column in columns if column not in table.columns]:
        raise StudyError(
            f"{table.name}: no column {listed(missing)}; a scan has ydd_re and ydd_im, or ydd_db "
            "and ydd_deg, and the same for ydq, yqd and yqq"
        )
    given = [name for name in _POINT if name in table.columns]
    if given and "power_pu" not in given:
        raise StudyError(f"{table.name}: with the column {given[0]}, it needs power_pu too")
    if spare := [column for column in table.columns if column not in (*columns, *_POINT)]:
        notes.append(f"{table.name}: ignored column {listed(spare)}")
    if given and (unstated := [f"{n} = {v:g}" for n, v in _POINT.items() if n not in given]):
        notes.append(
            f"{table.name}: it has no column for these, which are assumed: {listed(unstated)}"
        )
    rows = defaultdict(list)
    for row in table.rows:
        try:
            point = _POINT | {name: table.required(row, name) + 0.0 for name in given}
            numbers = [table.required(row, column) for column in columns]
            if not _HERTZ[0] <= numbers[0] <= _HERTZ[1]:
                raise ValueError(f"frequency_hz is {numbers[0]:g}; it is from 0.001 to 100,000")
        except ValueError as error:
            raise StudyError(f"{table.name}, row {row}: {error}") from None
        rows[tuple(point.values()) if given else None].append(numbers)
    for at, found in rows.items():
        values = np.array(found)
        first, second = values[:, 1::2], values[:, 2::2]
        if _is_polar(table):
            entries = 10 ** (first.clip(-400, 400) / 20) * np.exp(1j * np.radians(second))
        else:
            entries = first + 1j * second
        yield Sweep(sheet, at, values[:, 0], entries.reshape(-1, 2, 2))  # type: ignore[arg-type]


def _z_tool(name: str, text: str) -> Sweep:
    rows = []
    for number, line in enumerate(text.strip().split("\n")[1:], 2):
        try:
            row = [complex(word) for word in line.split()]
        except ValueError:
            row = [np.nan]
        if row and not (
            len(row) == 5 and np.isfinite(row).all() and _HERTZ[0] <= row[0].real <= _HERTZ[1]
        ):
            raise StudyError(
                f"{name}, line {number}: Z-tool's scan of one port has a positive frequency and "
                "four complex numbers in each line"
            )
        rows += [row] * bool(row)
    if not rows:
        raise StudyError(f"{name}: the scan has a header and no rows")
    values = np.array(rows)
    return Sweep("", None, values[:, 0].real.copy(), values[:, 1:].reshape(-1, 2, 2))


def _power_flow(name: str, text: str) -> tuple[float, float, float]:
    """The MW, Mvar and kV of Z-tool's one block."""
    header, *rows = [line.casefold().split() for line in text.split("\n") if line.strip()] or [[]]
    try:
        (row,) = rows
        mw, mvar, kv = (float(row[header.index(unit)]) for unit in ("[mw]", "[mvar]", "[kv]"))
    except (ValueError, IndexError):
        raise StudyError(
            f"{name}: Z-tool's power flow has a header with [kV], [MW] and [MVAr], and here one "
            "block; keep the line of the scanned one, or give scan_points"
        ) from None
    return mw, mvar, kv
