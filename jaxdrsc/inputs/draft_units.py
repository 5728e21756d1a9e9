"""Rows of a units table from a network file's generators, with what had to be assumed."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from jaxdrsc.inputs import draft_costs
from jaxdrsc.inputs.draft_costs import Points, rounded
from jaxdrsc.inputs.labels import INVERTERS
from jaxdrsc.study.assumptions import NO_TIMES
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Generator, Network
from jaxdrsc.study.reactive import stated_range, stated_set_point
from jaxdrsc.study.units import POWER_FACTOR, X_OWN_PU

# These stand in for what the files do not say. A capacity is `_HEADROOM` times the present output.
_MARGINAL_COST = 50.0
_HEADROOM = 1.25
_PSSE_DEFAULT_ZX = 1.0
_LEFT_OUT = {
    "storage": "store energy, which is not scheduled,",
    "load": "are loads",
    "static compensator": "are static compensators, which give no strength,",
}

Row = dict[str, Any]


class Plant(NamedTuple):
    """A generator whose kind and capacity are settled, and which of the two were assumed."""

    generator: Generator
    assumed: tuple[str, ...]


def settle(generators: Sequence[Generator], base_mva: float, notes: list[str]) -> list[Plant]:
    """The generators that become units. The others are named in `notes`."""
    plants, left_out = [], defaultdict(list)
    for g in generators:
        kind = "gfl" if g.doubt else g.kind or ("gfl" if g.technology in INVERTERS else "sg")
        is_labelled = not g.doubt and (g.kind or g.technology in ("wind", "solar", "condenser"))
        assumed: tuple[str, ...] = () if is_labelled else ("kind",)
        if g.origin == "label" and g.kind and not g.p_max_mw:
            assumed = ("kind",)  # a fuel does not say that a machine runs as a condenser
        high = 0.0 if g.technology == "condenser" else g.p_max_mw
        if _is_placeholder(high):
            high, assumed = _assumed_capacity(g, base_mva), (*assumed, "p_max_mw")
        if g.technology == "storage" and kind == "gfm":
            high, assumed = 0.0, (*assumed, "p_max_mw")  # it gives strength, and no net energy
        elif reason := _why_left_out(g, kind, high):
            label = f" ({g.doubt}, which is not understood)" if g.doubt else ""
            left_out[reason].append(f"{g.bus} '{g.machine_id}'{label}")
            continue
        low = min(g.p_min_mw, high) if g.p_min_mw > 0 else 0.0
        plants.append(Plant(replace(g, kind=kind, p_max_mw=high, p_min_mw=low), assumed))
    for reason, labels in left_out.items():
        notes.append(f"{len(labels)} generator(s) {reason} and are left out: bus {listed(labels)}")
    if guessed := [g.bus for g, assumed in plants if not g.p_max_mw and "kind" in assumed]:
        notes.append(
            f"generators with reactive power only are taken as synchronous condensers, at bus "
            f"{listed(guessed)}; delete the row of any that is a static compensator"
        )
    unsure = (g for g, _ in plants if g.on_load_bus and g.in_service and g.kind in ("sg", "gfm"))
    if places := list(dict.fromkeys(f"bus {g.bus}" for g in unsure)):
        notes.append(
            f"the sources at {listed(places)} stand on a load bus (type 1), where some tools do "
            "not run them; they are drafted in service, so set in_service to no for any that is not"
        )
    if idle := [f"bus {g.bus} '{g.machine_id}'" for g, _ in plants if not g.in_service]:
        notes.append(
            f"{len(idle)} generator(s) are out of service, and so are their rows: {listed(idle)}"
        )
    notes += _cost_notes([g for g, _ in plants])
    return plants


def _is_placeholder(value: float) -> bool:
    """Infinite, not a number, or 9999 and the like."""
    return not value < 1e6 or (value >= 9999 and set(f"{math.floor(value)}") == {"9"})


def _assumed_capacity(g: Generator, base_mva: float) -> float:
    output = g.p_mw if 0 < g.p_mw < 1e6 else 0.0
    if g.rating_mva != base_mva and g.rating_mva > output and not _is_placeholder(g.rating_mva):
        return max(POWER_FACTOR * g.rating_mva, output)
    return _HEADROOM * output or base_mva


def _why_left_out(g: Generator, kind: str, high: float) -> str | None:
    if g.technology in _LEFT_OUT:
        return _LEFT_OUT[g.technology]
    is_stated = g.technology == "condenser" or (g.kind and g.origin != "label")
    is_condenser = is_stated or (g.q_max_mvar > 0 and g.p_min_mw >= 0)
    if high < 0 or (high == 0 and (kind in ("gfl", "other") or not is_condenser)):
        return "have no output"
    return None


def source_rows(plants: Sequence[Plant], network: Network, least_mw: Sequence[float]) -> list[Row]:
    """One machine in each island always runs, so that no commitment leaves it without a source.

    `least_mw` is each island's lowest demand.
    """
    base_mva, anchors, rows = network.base_mva, [], []
    for island, demand in enumerate(least_mw):
        own = [g for g, _ in plants if g.in_service and network.island_at(g.bus) == island]
        anchor = max(own, key=lambda g: (g.p_max_mw > 0, g.p_min_mw <= demand / 2, g.p_max_mw))
        anchors += [anchor] * int(anchor.p_min_mw <= demand)
    for g, settled in plants:
        must_run = not g.p_max_mw or any(g is anchor for anchor in anchors)
        machine, unknown = _machine(g, base_mva)
        costs = _costs(g)
        reactive, unstated = _reactive(g)
        assumed = [*settled, *unknown, *unstated, *([] if costs else ["marginal_cost"])]
        follows_weather = g.kind == "gfm" and g.technology in ("wind", "solar")
        weather = {"profile": g.technology} if follows_weather else {}
        assumed += [*weather, *(["must_run"] if must_run else [])]
        row: Row = {"name": _name("G" if g.p_max_mw else "SC", g), "kind": g.kind, "bus": g.bus}
        row |= {"p_max_mw": rounded(g.p_max_mw), "p_min_mw": rounded(g.p_min_mw)} | machine
        row |= costs or {"no_load_cost": 0.0, "marginal_cost": _MARGINAL_COST, "startup_cost": 0.0}
        row |= dict.fromkeys(("startup_time_h", "min_up_h", "min_down_h", "ramp_mw_per_h"))
        row |= {"must_run": "yes" if must_run else "no"} | weather | reactive | _status(g)
        rows.append(row | {"assumed": f"{' '.join(assumed)}; {NO_TIMES}".removeprefix("; ")})
    return rows


def _name(prefix: str, g: Generator) -> str:
    """With the machine's identifier, unless that is 1."""
    return f"{prefix}{g.bus}" + f"_{g.machine_id}" * (g.machine_id not in ("1", ""))


def _status(g: Generator) -> Row:
    return {} if g.in_service else {"in_service": "no"}


def _machine(g: Generator, base_mva: float) -> tuple[Row, list[str]]:
    """The reactance, its base and the inertia, and which of them are assumed."""
    # PSS/E writes a ZX of 1 where none was entered. A dynamic model runs on it all the same.
    is_default = g.x_source_pu == _PSSE_DEFAULT_ZX and not (g.inertia_s or g.x_is_stated)
    known = None if is_default else g.x_source_pu
    file_mva = g.rating_mva if 0 < g.rating_mva < math.inf else base_mva
    size = g.p_max_mw or (base_mva if _is_placeholder(g.q_max_mvar) else max(g.q_max_mvar, 0.0))
    # Many files leave the machine's base at the system's, which says nothing.
    rated = bool(known) or (file_mva != base_mva and size <= file_mva <= 3 * size)
    rating = file_mva if rated or not size else size / (POWER_FACTOR if g.p_max_mw else 1)
    row = {
        "x_own_pu": rounded((known or X_OWN_PU) + max(g.x_step_up_pu, 0.0) * rating / file_mva),
        "rating_mva": rounded(rating),
    }
    if g.inertia_s:
        row["inertia_s"] = rounded(g.inertia_s * file_mva / rating)
    row |= {name: rounded(value) for name, value in g.machine}
    return row, [name for name, given in (("x_own_pu", known), ("rating_mva", rated)) if not given]


def _reactive(g: Generator) -> tuple[Row, list[str]]:
    """The Mvar range and the set point, and the columns that are left to their defaults."""
    row: Row = {"v_set_pu": v_set} if (v_set := stated_set_point(g)) else {}
    if (limits := stated_range(g)) is None:
        return row, ["power_factor"] if g.kind != "sg" else ["q_min_mvar", "q_max_mvar"]
    return {"q_min_mvar": rounded(limits[0]), "q_max_mvar": rounded(limits[1])} | row, []


def _points(g: Generator) -> Points:
    """The file's curve between minimum and maximum output, if it has one that can be used."""
    if not (g.p_max_mw and g.cost and g.cost.values):
        return []
    if not math.isfinite(g.cost.startup + g.cost.shutdown):
        return []
    low = g.p_min_mw if g.p_min_mw < g.p_max_mw else 0.0
    return draft_costs.curve_points(g.cost, low, g.p_max_mw)


def _costs(g: Generator) -> Row | None:
    if not g.p_max_mw:
        return {"no_load_cost": 0.0, "marginal_cost": 0.0, "startup_cost": 0.0}
    if not (g.cost and (points := _points(g))):
        return None
    stop = {"shutdown_cost": rounded(g.cost.shutdown)} if g.cost.shutdown > 0 else {}
    start = {"startup_cost": rounded(max(g.cost.startup, 0.0))}
    return draft_costs.running_costs(points) | start | stop


def _cost_notes(generators: Sequence[Generator]) -> list[str]:
    """What the units table cannot hold exactly."""
    buses = defaultdict(list)
    for g in generators:
        if not (g.cost and (points := _points(g))):
            continue
        is_convex = draft_costs.is_convex(points)
        is_bent = len(draft_costs.convex_envelope(points)) > 2 or not is_convex
        if g.kind == "gfl":
            is_curve = is_bent or "cost_curve" in draft_costs.running_costs(points)
            if is_curve or g.cost.startup or g.cost.shutdown:
                buses["a gfl unit's costs become one average marginal cost"].append(g.bus)
        elif not is_convex:
            buses["a cost curve that is not convex becomes its convex envelope"].append(g.bus)
        elif is_bent and g.cost.is_polynomial:
            segments = f"{draft_costs.SEGMENTS} straight segments"
            buses[f"a polynomial cost becomes {segments}"].append(g.bus)
    return [f"{change}, at bus {listed(places)}" for change, places in buses.items()]


def farm_row(bus: int, size_mw: float, assumed: str, profile: str = "wind") -> Row:
    row = {"name": f"{'PV' if profile == 'solar' else 'W'}{bus}", "kind": "gfl", "bus": bus}
    return row | {"p_max_mw": size_mw, "profile": profile, "group": profile, "assumed": assumed}


def farm_rows(plants: Sequence[Plant]) -> list[Row]:
    """What gives no strength. One that is not known to follow the weather is always available."""
    rows = []
    for g, settled in plants:
        reactive, unstated = _reactive(g)
        weather, points = "solar" if g.technology == "solar" else "wind", _points(g)
        row = farm_row(g.bus, rounded(g.p_max_mw), "", weather)
        row["name"] = _name("PV" if weather == "solar" else "W", g)
        assumed = [*settled, "profile", "group", *unstated]
        if g.kind == "other" or (g.doubt and g.technology not in ("wind", "solar")):
            row |= {"name": _name("U", g), "kind": g.kind, "marginal_cost": _MARGINAL_COST}
            row |= {"profile": None, "group": "unknown" if g.kind == "gfl" else None}
            assumed = [*settled, *unstated, *["marginal_cost"] * (not points)]
        row |= {"marginal_cost": rounded(draft_costs.chord_slope(points))} if points else {}
        rows.append(row | reactive | _status(g) | {"assumed": " ".join(assumed)})
    return rows


def with_unique_names(rows: list[Row]) -> list[Row]:
    """Names that repeat are numbered, past any number that a machine's identifier has taken."""
    total = Counter(row["name"] for row in rows)
    taken, result = set(total), []
    for row in rows:
        if total[name := row["name"]] > 1:
            name = next(free for n in count(1) if (free := f"{name}_{n}") not in taken)
            taken.add(name)
        result.append(row | {"name": name})
    return result
