"""The links table, as the terminals that it adds to the units."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from jaxdrsc.inputs.numbers import narrow
from jaxdrsc.inputs.tables import Table, column_key
from jaxdrsc.inputs.unit_columns import in_service_rows
from jaxdrsc.study import limits
from jaxdrsc.study.errors import Problems, expected, listed
from jaxdrsc.study.links import LCC_MVAR_PER_MW, TERMINAL_KINDS, Link, Terminal
from jaxdrsc.study.network import Network
from jaxdrsc.study.reactive import SET_POINTS_PU
from jaxdrsc.study.units import X_OWN_PU, Unit

REQUIRED = ("name", "from_bus", "to_bus", "p_max_mw")
_OF_THE_LINK = ("p_min_mw", "efficiency", "marginal_cost", "profile", "price_profile")
_MVAR = ("q_min_mvar", "q_max_mvar", "power_factor", "v_set_pu")
# Each of these columns holds for both ends, and `from_` or `to_` before its name for one. Its value
# here names the kinds of terminal that take it.
_OF_A_TERMINAL = {
    "kind": tuple(TERMINAL_KINDS),
    "converter": ("gfl", "lcc", "gfm"),
    **dict.fromkeys(_MVAR, ("gfl", "gfm")),
    **dict.fromkeys(("x_own_pu", "rating_mva", "inertia_s", "cv", "fault_current_pu"), ("gfm",)),
}
COLUMNS = (
    *(*REQUIRED, *_OF_THE_LINK, "in_service", "assumed"),
    *(side + name for name in _OF_A_TERMINAL for side in ("", "from_", "to_")),
)
_NO_KIND = "a terminal of no stated kind is taken as gfl, and so needs strength"
_NO_REACTANCE = f"a gfm terminal without x_own_pu is assumed to have {X_OWN_PU:g} on its rating"
_ONE_WAY = "without p_min_mw, a link carries power only from from_bus to to_bus"


def parse_links(
    table: Table,
    network: Network,
    units: Sequence[Unit],
    problems: Problems,
    notes: list[str],
) -> tuple[Terminal, ...]:
    """Of the valid rows that are in service. What is wrong with the others goes to `problems`."""
    limits.require_at_most(2 * len(table.rows), limits.UNITS, f"{table.name}, terminals")
    table.require_calculated(COLUMNS)
    _review_columns(table, problems, notes)
    table = in_service_rows(table, problems, notes, "link")
    taken = {text.casefold() for unit in units for text in (unit.name, unit.group)}
    terminals: list[Terminal] = []
    remarks: dict[str, list[str]] = defaultdict(list)
    for row in table.rows:
        try:
            link = _link(table, row, network)
            ends = [side for side in (True, False) if link.from_bus is not None or not side]
            own = [_terminal(table, row, link, side, network, remarks) for side in ends]
            _require_all_used(table, row, own)
            names = [link.name, *(terminal.name for terminal in own)]
            if repeated := [name for name in names if name.casefold() in taken]:
                raise ValueError(f"the name '{repeated[0]}' is that of a unit or an earlier link")
        except ValueError as error:
            problems.append(f"{table.name}, row {row} ({table.text(row, 'name')}): {error}")
            continue
        taken |= {name.casefold() for name in names}
        terminals += own
        if table.number(row, "p_min_mw") is None:
            remarks[_ONE_WAY].append(link.name)
    notes += [f"{table.name}: {text}: {listed(names, 5)}" for text, names in remarks.items()]
    return tuple(terminals)


def _review_columns(table: Table, problems: Problems, notes: list[str]) -> None:
    absent = [name for name in COLUMNS if name not in table.columns]
    for column in (column for column in table.columns if column not in COLUMNS):
        if close := get_close_matches(column, absent, 1, 0.85):
            problems.append(
                f"{table.name}: column '{column}' looks like a misspelt '{close[0]}'; rename it"
            )
        else:
            notes.append(f"{table.name}: column '{column}' is ignored")


def _link(table: Table, row: int, network: Network) -> Link:
    if not (name := table.text(row, "name")) or any(unicodedata.category(c) == "Cc" for c in name):
        raise ValueError("name is empty, or holds a control character")
    start, end = table.number(row, "from_bus"), table.required(row, "to_bus")
    for column, bus in (("from_bus", start), ("to_bus", end)):
        if bus is not None and (bus < 0 or bus not in network.row_of):
            raise ValueError(f"{column} {bus:.15g} is not in {network.name}")
    if start == end:
        raise ValueError(f"both ends are at bus {end:.15g}")
    low, high = table.number(row, "p_min_mw") or 0.0, table.required(row, "p_max_mw")
    if low > high:
        raise ValueError(f"p_min_mw {low:g} is above p_max_mw {high:g}")
    if not (low or high):
        raise ValueError("p_min_mw and p_max_mw are both 0; give a range, or set in_service to 0")
    efficiency = table.number(row, "efficiency")
    if efficiency is not None and not 0 < efficiency <= 1:
        raise ValueError(f"efficiency is {efficiency:g}; it is a fraction up to 1, so 98% is 0.98")
    return Link(
        name,
        None if start is None else int(start),
        int(end),
        low,
        high,
        efficiency or 1.0,
        table.number(row, "marginal_cost") or 0.0,
        *(column_key(table.text(row, column)) for column in ("profile", "price_profile")),
    )


def _terminal(
    table: Table,
    row: int,
    link: Link,
    is_start: bool,
    network: Network,
    remarks: dict[str, list[str]],
) -> Terminal:
    side, bus = ("from_", link.from_bus) if is_start else ("to_", link.to_bus)
    name = f"{link.name} at {bus}"
    columns = {c: side + c if table.text(row, side + c) else c for c in _OF_A_TERMINAL}
    if not (kind := narrow(table.text(row, columns.pop("kind"))).casefold()):
        remarks[_NO_KIND].append(name)
    if (kind := kind or "gfl") not in TERMINAL_KINDS:
        raise ValueError(f"kind '{kind}' is unknown; {expected(kind, TERMINAL_KINDS)}")
    values: dict[str, Any] = {}
    for key, column in columns.items():
        value = (
            (table.text(row, column) or None) if key == "converter" else table.number(row, column)
        )
        if value is not None and kind in _OF_A_TERMINAL[key]:
            values[key] = value
        elif value is not None and column != key:
            raise ValueError(f"{column} is not for a terminal of kind {kind}; leave it empty")
    _require_in_range(values)
    passing = [
        abs(share) * mw for share, mw in zip(link.given(is_start), link.most_mw, strict=True)
    ]
    values |= {"p_max_mw": max(passing), "charge_mw": link.most_mw[not is_start]}
    if kind == "gfm":
        if "x_own_pu" not in values:
            remarks[_NO_REACTANCE].append(name)
        rating = values.setdefault("rating_mva", values["p_max_mw"])
        values["x_pu"] = values.pop("x_own_pu", X_OWN_PU) * network.base_mva / rating
        values |= {"inertia_mws": values.pop("inertia_s", 0.0) * rating, "must_run": True}
    elif kind != "dc":
        values |= {"group": name, "stays_connected": True}
    if kind == "lcc":
        values |= dict.fromkeys(_MVAR[:2], -LCC_MVAR_PER_MW * values["p_max_mw"])
    assert bus is not None
    own: dict[str, Any] = {"link": link, "is_start": is_start, "is_lcc": kind == "lcc"}
    return Terminal(name, TERMINAL_KINDS[kind], bus, profile=link.profile, **values, **own)


def _require_in_range(values: dict[str, Any]) -> None:
    ranges = {
        "power_factor": (1e-9, 1.0, "above 0 and up to 1"),
        "v_set_pu": (*SET_POINTS_PU, "in per unit, near 1"),
        "cv": (0.0, 1 - 1e-9, "a fraction below 1, so 5% is 0.05"),
        "fault_current_pu": (1e-9, 10.0, "in per unit, so 120% is 1.2"),
        "inertia_s": (0.0, math.inf, "not negative"),
        **dict.fromkeys(("x_own_pu", "rating_mva"), (1e-9, math.inf, "positive")),
    }
    for name, (low, high, rule) in ranges.items():
        if not low <= values.get(name, low) <= high:
            raise ValueError(f"{name} is {values[name]:g}; it is {rule}")
    if values.get("q_min_mvar", -math.inf) > values.get("q_max_mvar", math.inf):
        raise ValueError("q_min_mvar is above q_max_mvar")
    if set(_MVAR[:3]) <= set(values):
        raise ValueError("power_factor and q_min_mvar with q_max_mvar each state the Mvar range")


def _require_all_used(table: Table, row: int, terminals: list[Terminal]) -> None:
    kinds = {"lcc" if t.is_lcc else "dc" if t.kind == "other" else t.kind for t in terminals}
    for column, suited in _OF_A_TERMINAL.items():
        if table.text(row, column) and not kinds & set(suited):
            raise ValueError(f"{column} is for terminals of kind {listed(suited)}; leave it empty")
        if len(terminals) == 1 and table.text(row, f"from_{column}"):
            raise ValueError(f"from_{column} needs a from_bus; leave it empty")
