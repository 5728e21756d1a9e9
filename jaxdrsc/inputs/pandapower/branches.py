"""Lines, transformers, impedances and switches, in per unit as pandapower's manual defines them."""

import cmath
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from jaxdrsc.inputs.assembly import (
    MOST_STEPS,
    NO_CHANGER,
    Branch,
    Bus,
    add_open_branch,
    star_arms,
    stepped,
)
from jaxdrsc.inputs.pandapower.tables import Element, Tables, table_row
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import Control

_SIDES = ("hv", "mv", "lv")
_SHORT_CIRCUIT = re.compile(r"vkr?(_[hml]v)?_percent")


class Bases(NamedTuple):
    kv: Mapping[int, float]
    mva: float
    hz: float

    def ohm(self, bus: int) -> float:
        return self.kv[bus] ** 2 / self.mva


def read_branches(tables: Tables, base: Bases, buses: dict[int, Bus]) -> Iterator[Branch]:
    """An open switch takes out its line or transformer, or one winding of three.

    What stays closed at one end is added to the shunt of that end, in `buses`.
    """
    switches = tables.get("switch", [])
    opened = {
        (s.text("et"), s.number("element"), s.bus("bus", base.kv))
        for s in switches
        if not s.number("closed", 1)
    }
    _require_at_ends(tables, opened)
    kinds = (("line", "l", _line), ("trafo", "t", _transformer), ("impedance", "i", _impedance))
    for table, code, build in kinds:
        for element in tables.get(table, []):
            if not element.in_service:
                continue
            branch = build(_at_present_tap(element, tables), base)
            closed = [
                bus
                for bus in (branch.start, branch.end)
                if (code, element.index, bus) not in opened
                # pandapower also opens a line where its bus is out of service.
                and not (table == "line" and buses[bus].is_isolated)
            ]
            if len(closed) == 2:
                yield branch
            elif closed:
                add_open_branch(buses, branch, closed[0], base.mva)
    for star, element in enumerate(tables.get("trafo3w", []), 1):
        if element.in_service:
            arms = _three_windings(_at_present_tap(element, tables), -star, base)
            yield from (arm for arm in arms if ("t3", element.index, arm.start) not in opened)
    for switch in switches:
        if switch.text("et") == "b" and switch.number("closed", 1):
            start, end = switch.bus("bus", base.kv), switch.bus("element", base.kv)
            yield Branch(start, end, switch.number("z_ohm", 0) / base.ohm(start))


def _require_at_ends(tables: Tables, opened: set[tuple[str, float, int]]) -> None:
    """A switch that stands at no end of its element would open nothing."""
    for code, table in (("l", "line"), ("t", "trafo"), ("t3", "trafo3w")):
        by_index = {element.index: element for element in tables.get(table, [])}
        for kind, index, bus in opened:
            if kind == code and (element := by_index.get(index)):
                ends = [value for key, value in element.cells.items() if key.endswith("_bus")]
                if bus - 1 not in ends:
                    raise StudyError(
                        f"{element.place}: its open switch is at bus {bus - 1}, which is none of "
                        "its ends; mend the switch's bus"
                    )


def _at_present_tap(element: Element, tables: Tables) -> Element:
    """A table of taps replaces the short-circuit voltages, and gives the ratio and the angle."""
    if element.number("tap_dependent_impedance", 0):
        raise StudyError(
            f"{element.place}: the tap characteristics of pandapower 2 are not read; enter the "
            "present tap's impedance in the transformer's own columns, and switch them off"
        )
    if not element.number("tap_dependency_table", 0):
        return element
    row = table_row(element, tables, "trafo_characteristic_table", "tap_pos")
    cells = {key: row.number(key) for key in element.cells if _SHORT_CIRCUIT.fullmatch(key)}
    cells |= {
        "voltage_ratio": row.positive("voltage_ratio"),
        "angle_deg": row.number("angle_deg", 0),
    }
    return replace(element, cells=element.cells | cells)


def _line(line: Element, base: Bases) -> Branch:
    start, end = line.bus("from_bus", base.kv), line.bus("to_bus", base.kv)
    km, count, ohm = line.number("length_km"), line.positive("parallel", 1), base.ohm(start)
    z = complex(line.number("r_ohm_per_km", 0), line.number("x_ohm_per_km")) * km / count / ohm
    leak = line.number("g_us_per_km", 0) * 1e-6 * km * count * ohm / 2
    rating = math.sqrt(3) * base.kv[start] * line.number("max_i_ka", 0) * _usable(line)
    charging = 2e-9 * math.pi * base.hz * line.number("c_nf_per_km", 0) * km * count * ohm
    branch = Branch(start, end, z.imag, rating_mw=rating, r_pu=z.real, charging_pu=charging)
    return branch._replace(start_shunt_pu=leak, end_shunt_pu=leak)


def _usable(element: Element) -> float:
    share = element.number("df", 1) * element.number("max_loading_percent", 100) / 100
    return share * element.positive("parallel", 1)


def _impedance(element: Element, base: Bases) -> Branch:
    """Of two directions that differ, the weaker counts."""
    scale = base.mva / element.positive("sn_mva")
    ways = [
        complex(element.number(f"r{w}_pu", 0), element.number(f"x{w}_pu")) for w in ("ft", "tf")
    ]
    z = max(ways, key=lambda way: way.imag) * scale
    start, end = (
        complex(element.number(f"g{s}_pu", 0), element.number(f"b{s}_pu", 0)) / scale for s in "ft"
    )
    buses = element.bus("from_bus", base.kv), element.bus("to_bus", base.kv)
    return Branch(*buses, z.imag, r_pu=z.real, start_shunt_pu=start, end_shunt_pu=end)


def _short_circuit(element: Element, suffix: str) -> complex:
    size, real = element.number(f"vk{suffix}_percent"), element.number(f"vkr{suffix}_percent", 0)
    if abs(real) > abs(size):
        raise StudyError(f"{element.place}: vkr{suffix}_percent must not exceed vk{suffix}_percent")
    return complex(real, math.copysign(math.sqrt(size**2 - real**2), size)) / 100


def _tap(element: Element, side: str) -> complex:
    """The factor by which the tap changers move this side's rated voltage."""
    factor = 1 + 0j
    for tap in ("tap", "tap2"):
        if tap == "tap" and element.number("tap_dependency_table", 0):
            if element.text("tap_side") == side:
                angle = math.radians(element.number("angle_deg"))
                factor *= cmath.rect(element.number("voltage_ratio"), angle)
            continue
        steps = element.number(f"{tap}_pos", math.nan) - element.number(f"{tap}_neutral", math.nan)
        older = "Ideal" if element.number(f"{tap}_phase_shifter", 0) else "Ratio"
        kind = element.cells.get(f"{tap}_changer_type", older)
        if element.text(f"{tap}_side") != side or not math.isfinite(steps) or not kind:
            continue
        rise = steps * element.number(f"{tap}_step_percent", 0) / 100
        angle = math.radians(element.number(f"{tap}_step_degree", 0))
        if kind == "Ideal":
            factor *= cmath.rect(1, steps * angle or 2 * math.asin(rise / 2))
        else:
            factor *= 1 + cmath.rect(rise, angle)
    return factor


def _core(element: Element, rating: float, base: Bases) -> complex:
    loss, size = element.number("pfe_kw", 0) / 1000, element.number("i0_percent", 0) / 100 * rating
    return complex(loss, -math.sqrt(max(size**2 - loss**2, 0))) / base.mva


def _ratio(element: Element, side: str, base: Bases) -> tuple[int, float]:
    bus = element.bus(f"{side}_bus", base.kv)
    return bus, element.positive(f"vn_{side}_kv") / base.kv[bus]


def _transformer(element: Element, base: Bases) -> Branch:
    """The impedance lies on the low side, with half the core at each of its ends."""
    (start, one), (end, two) = (_ratio(element, side, base) for side in ("hv", "lv"))
    high, low = one * _tap(element, "hv"), two * _tap(element, "lv")
    rating, count, ratio = element.positive("sn_mva"), element.positive("parallel", 1), high / low
    z = _short_circuit(element, "") * base.mva / rating / count * abs(low) ** 2
    core = _core(element, rating, base) * count / abs(low) ** 2 / 2
    shift = element.number("shift_degree", 0) + math.degrees(cmath.phase(ratio))
    branch = Branch(start, end, z.imag, abs(ratio), shift, rating * _usable(element), r_pu=z.real)
    near = core / abs(ratio) ** 2
    changer = _changer(element, "hv", abs(ratio))
    return branch._replace(
        start_shunt_pu=near, end_shunt_pu=core, is_transformer=True, changer=changer
    )


def _positions(element: Element) -> range:
    low, high = element.number("tap_min", math.nan), element.number("tap_max", math.nan)
    return range(int(low), int(high) + 1) if 0 < high - low < MOST_STEPS else range(0)


def _is_marked(element: Element) -> bool:
    return bool(element.number("oltc", 0) or element.number("controllable", 0))


def _moves_ratio_alone(element: Element) -> bool:
    others = ("tap_dependency_table", "tap_step_degree", "tap_phase_shifter", "tap_at_star_point")
    is_first = element.table == "trafo3w" or element.text("tap_side") == "hv"
    is_ratio = element.text("tap_changer_type") != "Ideal"
    return is_first and is_ratio and not any(element.number(name, 0) for name in others)


def is_stuck(element: Element) -> bool:
    """Whether its tap changer works under load, and is none that a schedule can move."""
    return element.in_service and _is_marked(element) and not _moves_ratio_alone(element)


def _changer(element: Element, side: str, ratio: float) -> Control:
    """One that works under load, or that is controllable, counts as moving."""
    if element.text("tap_side") != side or not _moves_ratio_alone(element):
        return NO_CHANGER
    moved = (replace(element, cells=element.cells | {"tap_pos": at}) for at in _positions(element))
    steps = [ratio * abs(_tap(one, side) / _tap(element, side)) for one in moved]
    return stepped(ratio, steps, _is_marked(element))


def _three_windings(element: Element, star: int, base: Bases) -> Iterator[Branch]:
    """Each short-circuit voltage is on the smaller rating of its pair of windings."""
    ratings = [element.positive(f"sn_{side}_mva") for side in _SIDES]
    pairs = [
        _short_circuit(element, f"_{side}") * base.mva / min(ratings[i], ratings[(i + 1) % 3])
        for i, side in enumerate(_SIDES)
    ]
    for side, z, rating in zip(_SIDES, star_arms(*pairs), ratings, strict=True):
        (bus, ratio), tap = _ratio(element, side, base), _tap(element, side)
        if element.number("tap_at_star_point", 0):
            z /= abs(tap) ** 2
        shift = math.degrees(cmath.phase(tap)) - element.number(f"shift_{side}_degree", 0)
        core = _core(element, rating, base) * (side == "hv")
        arm = Branch(bus, star, z.imag, ratio * abs(tap), shift, rating * _usable(element))
        yield arm._replace(r_pu=z.real, end_shunt_pu=core, changer=_changer(element, side, arm.tap))
