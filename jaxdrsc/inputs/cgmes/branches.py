"""Lines, equivalent branches, transformers and switches, in per unit and with their ratings."""

import cmath
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxdrsc.inputs.assembly import NO_CHANGER, Branch
from jaxdrsc.inputs.cgmes.objects import Equipment, Item, key_of
from jaxdrsc.inputs.cgmes.taps import Tap, movable, present_tap
from jaxdrsc.inputs.other_formats import branch_of

# A temporary limit that may last no longer than this is rating C, and any other is rating B.
_BRIEF_S = 60
_LIMITS = ("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit")


class _Winding(NamedTuple):
    """`z_pu` and `y_pu` are nominal, and on the winding's rated voltage."""

    end: Item
    bus: int
    ratio: float
    ohm: float
    z_pu: complex
    y_pu: complex


def read_branches(equipment: Equipment, grid: Any) -> Iterator[tuple[str, Branch]]:
    """Each branch with the key of its equipment, whether or not its terminals are closed."""
    for found in grid.branches:
        key = key_of(found["uid"])
        if equipment.referring("PowerTransformer", key):
            yield key, _two_windings(equipment, key)
        else:
            line = branch_of(_between_voltages(equipment, found))._replace(changer=NO_CHANGER)
            yield key, _rated(equipment, line, key, equipment.terminals(key))
    for item in equipment.of_class("EquivalentBranch"):
        yield item["key"], _equivalent(equipment, item)
    for switch in grid.switches:
        if switch["closed"]:
            yield key_of(switch.get("uid")), Branch(switch["from_id"], switch["to_id"], 0.0)
    for star, transformer in enumerate(grid.transformers_3w, 1):
        key = key_of(transformer["uid"])
        yield from ((key, arm) for arm in _three_windings(equipment, key, -star))


def _between_voltages(equipment: Equipment, branch: Any) -> Any:
    """A line between two nominal voltages, such as 380 and 400 kV, has their ratio in per unit.

    powerio leaves that ratio out.
    """
    item = equipment.objects.get(key_of(branch["uid"]), {})
    start, end = equipment.kv[branch["from_id"]], equipment.kv[branch["to_id"]]
    is_line = item.get("class") in ("ACLineSegment", "SeriesCompensator")
    if not (is_line and start != end and start * end * branch["x"] * equipment.number(item, "x")):
        return branch
    scale = equipment.number(item, "x") * equipment.base_mva / end**2 / branch["x"]
    series = {key: branch[key] * scale for key in ("r", "x")}
    shunts = {key: branch[key] / scale for key in ("b", "g_fr", "b_fr", "g_to", "b_to")}
    return branch | series | shunts | {"tap": end / start}


def _bus(equipment: Equipment, item: Item, terminal: Item) -> int:
    bus = equipment.bus(terminal)
    if bus is None or not equipment.kv[bus] > 0:
        raise equipment.error(
            item, "is on no node with a nominal voltage; give the TP profile and any boundary set"
        )
    return bus


def _equivalent(equipment: Equipment, item: Item) -> Branch:
    """Of two directions that differ, the weaker counts."""
    terminals = equipment.terminals(item["key"])
    if len(terminals) != 2:
        raise equipment.error(item, f"has {len(terminals)} terminal(s); it needs two")
    start, end = (_bus(equipment, item, terminal) for terminal in terminals)
    ways = [
        complex(equipment.number(item, f"r{way}"), equipment.number(item, f"x{way}"))
        for way in ("", "21")
        if not way or equipment.number(item, f"x{way}")
    ]
    # The ohms are on the branch's base voltage, and its ends are at 1 p.u. of their own.
    base = equipment.objects.get(item.get("BaseVoltage", ""), {})
    kv = equipment.number(base, "nominalVoltage") or min(equipment.kv[start], equipment.kv[end])
    z = max(ways, key=lambda way: way.imag) * equipment.base_mva / kv**2
    return _rated(equipment, Branch(start, end, z.imag, r_pu=z.real), item["key"], terminals)


def _windings(equipment: Equipment, key: str) -> list[_Winding]:
    windings = []
    ends = equipment.referring("PowerTransformer", key)
    for end in sorted(ends, key=lambda end: equipment.number(end, "endNumber")):
        bus = _bus(equipment, end, equipment.objects.get(end.get("Terminal", ""), {}))
        rated_kv = equipment.number(end, "ratedU") or equipment.kv[bus]
        r, x, g, b = (equipment.number(end, name) for name in "rxgb")
        ohm, ratio = rated_kv**2 / equipment.base_mva, rated_kv / equipment.kv[bus]
        windings.append(_Winding(end, bus, ratio, ohm, complex(r, x) / ohm, complex(g, b) * ohm))
    return windings


def _tapped(z_pu: complex, tap: Tap, ohm: float) -> complex:
    return complex(z_pu.real * tap.r, (tap.x_ohm / ohm or z_pu.imag) * tap.x)


def _ratio(equipment: Equipment, winding: _Winding, tap: Tap) -> complex:
    ratio = winding.ratio * tap.ratio
    if not (winding.ratio > 0 and 1e-3 < abs(ratio) < 1e3):
        raise equipment.error(
            winding.end, f"has a ratio of {ratio.real:g} to its bus; check ratedU and its tap"
        )
    return ratio


def _two_windings(equipment: Equipment, key: str) -> Branch:
    """The impedance lies between two ideal ratios. A branch has one, so the second moves over."""
    windings = _windings(equipment, key)
    z_pu, cores, ratios = sum(w.z_pu for w in windings), [w.y_pu for w in windings], []
    for winding in windings:
        # A tap changer's ohms are on the voltage of the end that holds the reactance.
        ohm = winding.ohm if winding.z_pu.imag else windings[0].ohm
        tap = present_tap(equipment, winding.end, z_pu.imag * ohm)
        z_pu = _tapped(z_pu, tap, ohm)
        cores = [complex(y.real * tap.g, y.imag * tap.b) for y in cores]
        ratios.append(_ratio(equipment, winding, tap))
    ratio, z_pu = ratios[0] / ratios[1], z_pu * abs(ratios[1]) ** 2
    branch = Branch(
        windings[0].bus,
        windings[1].bus,
        z_pu.imag,
        abs(ratio),
        math.degrees(cmath.phase(ratio)),
        r_pu=z_pu.real,
        start_shunt_pu=cores[0] / abs(ratios[0]) ** 2,
        end_shunt_pu=cores[1] / abs(ratios[1]) ** 2,
        is_transformer=True,
        changer=movable(equipment, windings[0].end, abs(ratio)),
    )
    return _rated(equipment, branch, key, equipment.terminals(key))


def _three_windings(equipment: Equipment, key: str, star: int) -> Iterator[Branch]:
    """Each end holds its own arm of the star."""
    for winding in _windings(equipment, key):
        tap = present_tap(equipment, winding.end, winding.z_pu.imag * winding.ohm)
        z_pu, ratio = _tapped(winding.z_pu, tap, winding.ohm), _ratio(equipment, winding, tap)
        core = complex(winding.y_pu.real * tap.g, winding.y_pu.imag * tap.b) / abs(ratio) ** 2
        arm = Branch(winding.bus, star, z_pu.imag, abs(ratio), math.degrees(cmath.phase(ratio)))
        arm = arm._replace(
            r_pu=z_pu.real, start_shunt_pu=core, changer=movable(equipment, winding.end, arm.tap)
        )
        yield _rated(equipment, arm, key, [equipment.objects[winding.end["Terminal"]]])


def _rated(equipment: Equipment, branch: Branch, key: str, terminals: list[Item]) -> Branch:
    """Each rating is the least limit of its kind. A current counts at its own end's voltage."""
    found: dict[str, list[float]] = {"A": [], "B": [], "C": []}
    for terminal in terminals:
        bus = equipment.bus(terminal)
        kv = 0.0 if bus is None else equipment.kv[bus]
        for limit in _limits(equipment, key, terminal):
            value = equipment.number(limit, "value") or equipment.number(limit, "normalValue")
            mva = value * (math.sqrt(3) * kv / 1000 if limit["class"] == "CurrentLimit" else 1)
            if mva > 0 and (letter := _rating_letter(equipment, limit)):
                found[letter].append(mva)
    a, b, c = (min(values, default=0.0) for values in found.values())
    return branch._replace(rating_mw=a, rating_b_mw=b, rating_c_mw=c)


def _limits(equipment: Equipment, key: str, terminal: Item) -> Iterator[Item]:
    """A set of limits belongs to one terminal, or else to the whole equipment."""
    shared = [item for item in equipment.referring("Equipment", key) if not item.get("Terminal")]
    for owner in [*equipment.referring("Terminal", terminal["key"]), *shared]:
        found = equipment.referring("OperationalLimitSet", owner["key"])
        yield from (limit for limit in found if limit["class"] in _LIMITS)


def _rating_letter(equipment: Equipment, limit: Item) -> str | None:
    """A limit of no known kind is permanent, unless it states a duration."""
    kind = equipment.objects.get(limit.get("OperationalLimitType", ""), {})
    word = (kind.get("kind") or kind.get("limitType") or kind.get("name", "")).rpartition(".")[2]
    word, seconds = word.lower(), equipment.number(kind, "acceptableDuration")
    if word == "patlt":  # This is a threshold for warnings, and no limit.
        return None
    if word == "patl":
        return "A"
    if word in ("tc", "tct") or 0 < seconds <= _BRIEF_S:
        return "C"
    return "B" if word == "tatl" or seconds else "A"
