"""Networks from PYPOWER's named cases and from the files that powerio reads."""

import importlib
import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import powerio

from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.network import Generator, Network

# Only these modules are ever imported, whatever a study names.
NAMED_CASES = (
    *("case4gs", "case6ww", "case9", "case14", "case24_ieee_rts"),
    *("case30", "case39", "case57", "case118", "case300"),
)
_BINARY = (".pwb", ".zip")


def read_network(
    name: str, folder: Path, notes: list[str], code_page: str | None = None
) -> Network:
    """A named case, or a file relative to `folder`."""
    if name.strip().lower() in NAMED_CASES:
        name = name.strip().lower()
        case = getattr(importlib.import_module(f"pypower.{name}"), name)()
        return _convert(name, powerio.from_ppc(case), notes)
    path = folder / name
    if not path.suffix and not path.exists():
        raise StudyError(
            f"network '{name}' is neither a file nor a named case; {expected(name, NAMED_CASES)}"
        )
    return _convert(path.name, _parse(path, notes, code_page), notes)


def _parse(path: Path, notes: list[str], code_page: str | None) -> Any:
    suffix = path.suffix.lower()
    if suffix in _BINARY:
        data = read_bytes(path)
    else:
        text = read_text(path, notes, code_page)
        if suffix == ".m":
            _refuse_computed_tables(path.name, text)
        data = text.encode()
    try:
        module = powerio.parse(io.BytesIO(data), name=path.stem + suffix)
    except (powerio.PowerIOError, ValueError) as error:
        raise StudyError(f"{path.name}: not a readable network: {error}") from None
    for finding in module.diagnostics:
        if finding.severity == "error" or "ASSIGNMENT" in finding.code:
            raise StudyError(
                f"{path.name}: {finding.message}. Files are never executed: "
                "run it in MATPOWER and write the result with savecase"
            )
        if finding.severity == "warning":
            notes.append(f"{path.name}: {finding.message}")
    if not isinstance(module.value, powerio.BalancedNetwork):
        raise StudyError(f"{path.name}: holds a {type(module.value).__name__}, not a balanced grid")
    return module.value


def _refuse_computed_tables(name: str, text: str) -> None:
    """The reader passes over statements that replace a whole table, and says nothing."""
    code = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$|%[^\n]*", "", text)
    tables = Counter(re.findall(r"\bmpc\.(baseMVA|bus|branch|gen)\s*=(?!=)", code))
    statement = re.search(
        r"(?m)(?:^|;)[ \t]*(mpc[ \t]*=(?!=).*|"
        r"mpc\.(?:bus|branch|gen)\s*=\s*\[[^\]]*\][ \t]*[^;\s].*)",
        code,
    )
    twice = [table for table, count in tables.items() if count > 1]
    if statement or twice:
        what = f"'{statement[1].splitlines()[-1][:80]}'" if statement else f"mpc.{twice[0]} = ..."
        raise StudyError(
            f"{name}: the statement {what} changes the tables, and files are never executed; "
            "run it in MATPOWER and write the result with savecase"
        )


def _convert(name: str, grid: Any, notes: list[str]) -> Network:
    limits.require_at_most(grid.n_buses, limits.BUSES, f"{name}, buses")
    if not grid.n_buses or not 0 < grid.base_mva < np.inf:
        raise StudyError(f"{name}: a network needs buses and a positive MVA base")
    buses = grid.buses
    load = dict.fromkeys((bus["id"] for bus in buses), 0.0)
    live = {bus["id"] for bus in buses if bus["kind"] != "ISOLATED"}
    for item in grid.loads:
        if item["in_service"]:
            load[item["bus"]] += item["p"]

    rows: list[tuple[float, ...]] = [
        (b["from_id"], b["to_id"], b["x"], b["tap"], b["shift"], b["rate_a"])
        for b in grid.branches
        if b["in_service"]
    ]
    rows += [(s["from_id"], s["to_id"], 0.0, 1.0, 0.0, 0.0) for s in grid.switches if s["closed"]]
    for star, transformer in enumerate(grid.transformers_3w, 1):
        if transformer["in_service"]:
            load[-star] = 0.0  # star points are numbered below zero, where no real bus is
            live.add(-star)
            rows += _star_branches(transformer, -star)
    table = np.array([row for row in rows if {*row[:2]} <= live], dtype=float).reshape(-1, 6)
    table[table[:, 3] == 0, 3] = 1.0
    for row in table[~np.isfinite(table[:, :5]).all(axis=1) | (table[:, 3] < 0)]:
        raise StudyError(
            f"{name}: branch {row[0]:.0f}-{row[1]:.0f} has x = {row[2]} and tap = {row[3]}; "
            "both must be finite, and the tap not negative"
        )
    if grid.n_hvdc:
        notes.append(f"{name}: {grid.n_hvdc} HVDC link(s) are left out; model a terminal as a unit")
    return Network(
        name=name,
        base_mva=float(grid.base_mva),
        buses=np.array(list(load)),
        load_mw=np.array(list(load.values())),
        ends=table[:, :2].astype(int),
        x_pu=table[:, 2],
        tap=table[:, 3],
        shift_rad=np.radians(table[:, 4]),
        rating_mw=np.where(np.isfinite(table[:, 5]), table[:, 5], 0.0),
        generators=tuple(
            _generator(g) for g in grid.generators if g["in_service"] and g["bus"] in live
        ),
    )


def _star_branches(transformer: Any, star: int) -> list[tuple[float, ...]]:
    x12, x23, x31 = (pair["x"] for pair in transformer["z"])
    arms = ((x12 + x31 - x23) / 2, (x12 + x23 - x31) / 2, (x23 + x31 - x12) / 2)
    return [
        (winding["bus"], star, x, winding["tap"], winding["shift"], winding["rate_a"])
        for winding, x in zip(transformer["windings"], arms, strict=True)
    ]


def _generator(item: Any) -> Generator:
    """Costs become the chord of the file's curve between minimum and maximum output."""
    high, cost = item["pmax"], item["cost"]
    low = min(max(item["pmin"], 0.0), high)
    if not cost or not cost["coeffs"] or not 0 < high < np.inf:
        return Generator(item["bus"], high, low, item["mbase"], None, 0.0, 0.0)
    span = np.array([low if low < high else 0.0, high])
    if cost["model"] == 2:
        totals = np.polyval(cost["coeffs"], span)
    else:
        totals = np.interp(span, cost["coeffs"][::2], cost["coeffs"][1::2])
    slope = float(np.diff(totals)[0] / np.diff(span)[0])
    no_load = max(float(totals[0] - slope * span[0]), 0.0)
    return Generator(item["bus"], high, low, item["mbase"], slope, no_load, cost["startup"])
