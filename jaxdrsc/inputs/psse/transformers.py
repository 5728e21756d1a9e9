"""Two- and three-winding transformers as branches on the system's base."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from jaxdrsc.inputs.assembly import (
    MOST_STEPS,
    NO_CHANGER,
    Branch,
    note_fixed_changers,
    star_arms,
    stepped,
)
from jaxdrsc.inputs.psse.corrections import Correction, read_corrections
from jaxdrsc.inputs.psse.records import DataLine
from jaxdrsc.inputs.psse.sections import Item, RawFile
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Control

# A three-winding STAT of 2, 3 or 4 opens winding 2, 3 or 1.
_OPEN_WINDING = {2: 1, 3: 2, 4: 0}
_ANGLE_CONTROL, _RATIO_CONTROL = (3, 5), (1, 2)
_AGAINST_COD = (
    "COD and the correction table disagree on whether the ratio or the angle counts; "
    "the table's points decide"
)
_BETWEEN_BUSES = (
    "with ZCOD = 1, the tables of windings 1, 2 and 3 are read at their own winding, and scale "
    "the impedances 1-2, 2-3 and 3-1; compare these with the actual impedances in PSS/E"
)


class _Winding(NamedTuple):
    bus: int
    ratio: float
    shift_deg: float
    ratings_mw: list[float]
    correction: complex = 1.0
    contradicts_table: bool = False
    changer: Control = NO_CHANGER
    is_stuck: bool = False


def read_transformers(
    raw: RawFile, base_kv: Mapping[int, float], notes: list[str]
) -> tuple[list[Branch], list[Branch]]:
    """The two-winding transformers in service, and the arms of the three-winding ones."""
    tables, stars = read_corrections(raw), 0
    plain: list[Branch] = []
    arms: list[Branch] = []
    stuck: list[str] = []
    doubts: dict[str, list[DataLine]] = {_AGAINST_COD: [], _BETWEEN_BUSES: []}
    for item in raw.sections["transformer"]:
        three = len(item) == 5
        stars += three
        if not (status := item[0].code(11, "STAT", range(5 if three else 2), 1)):
            continue
        windings = [_winding(item, i, raw.version, base_kv, tables) for i in range(len(item) - 2)]
        if any(winding.contradicts_table for winding in windings):
            doubts[_AGAINST_COD].append(item[0])
        if three and _corrects_pairs(item) and any(w.correction != 1 for w in windings):
            doubts[_BETWEEN_BUSES].append(item[0])
        stuck += [f"line {item[0].line}"] * any(winding.is_stuck for winding in windings)
        core = _magnetising(item, base_kv[windings[0].bus], raw.base_mva)
        if three:
            star = _star(item, windings, -stars, raw.base_mva)
            star[0] = star[0]._replace(start_shunt_pu=core)
            arms += [arm for i, arm in enumerate(star) if i != _OPEN_WINDING.get(status)]
        else:
            branch = _two_windings(item, windings[0], windings[1], raw.base_mva)
            plain.append(branch._replace(start_shunt_pu=core))
    for doubt, records in doubts.items():
        if records:
            lines = listed(record.line for record in records)
            notes.append(f"{records[0].file}, line {lines}: {doubt}")
    note_fixed_changers(raw.records("bus")[0].file if stuck else "", stuck, notes)
    return plain, arms


def _corrects_pairs(item: Item) -> bool:
    return bool(item[0].code(21, "ZCOD", range(2), 0))


def _two_windings(item: Item, one: _Winding, two: _Winding, base_mva: float) -> Branch:
    """The impedance lies between two ideal ratios. A branch has one, so the second moves over."""
    z_pu, moved = _impedance(item, 0, base_mva) * one.correction, two.ratio**2
    tap = one.ratio / two.ratio
    branch = Branch(one.bus, two.bus, z_pu.imag * moved, tap, one.shift_deg, *one.ratings_mw)
    changer = one.changer._replace(steps=tuple(step / two.ratio for step in one.changer.steps))
    return branch._replace(r_pu=z_pu.real * moved, is_transformer=True, changer=changer)


def _magnetising(item: Item, bus_kv: float, base_mva: float) -> complex:
    """CM 1 is per unit of the system. 2 is a loss in watts and a current on the winding's base."""
    given = item[0].ac_pair(7)
    if item[0].ac_number(6, 1) != 2:
        return given
    conductance = given.real / 1e6 / base_mva
    size = given.imag * item[1].ac_number(2, base_mva) / base_mva
    nominal_kv = item[2].ac_number(1)
    to_bus = bus_kv / nominal_kv if nominal_kv > 1e-30 and bus_kv > 0 else 1.0
    susceptance = math.sqrt(max(size * size - conductance * conductance, 0.0))
    return complex(conductance, -susceptance) * to_bus * to_bus


def _star(item: Item, windings: list[_Winding], star: int, base_mva: float) -> list[Branch]:
    """ZCOD says whether the tables correct the arms or the impedances between pairs of buses."""
    pairs = [_impedance(item, pair, base_mva) for pair in range(3)]
    if _corrects_pairs(item):
        arms = star_arms(*(z * w.correction for z, w in zip(pairs, windings, strict=True)))
    else:
        arms = [z * w.correction for z, w in zip(star_arms(*pairs), windings, strict=True)]
    return [
        Branch(w.bus, star, z.imag, w.ratio, w.shift_deg, *w.ratings_mw)._replace(
            r_pu=z.real, changer=w.changer
        )
        for w, z in zip(windings, arms, strict=True)
    ]


def _impedance(item: Item, pair: int, base_mva: float) -> complex:
    """CZ 1 is on the system's base, 2 on the pair's own, and 3 is a loss in watts and |Z|."""
    record, name = item[1], ("1-2", "2-3", "3-1")[pair]
    r, x = record.number(3 * pair, f"R{name}", 0.0), record.number(3 * pair + 1, f"X{name}")
    code = item[0].code(5, "CZ", range(1, 4), 1)
    if code == 1:
        return complex(r, x)
    own_mva = record.positive(3 * pair + 2, f"SBASE{name}", base_mva)
    if code == 3:
        r /= 1e6 * own_mva
        if abs(r) > x:
            raise record.error(
                f"with CZ = 3, R{name} is a loss in watts, which gives {r:g} p.u. and is above "
                f"the impedance of {x:g} p.u.; mend CZ or the loss"
            )
        x = math.sqrt(x * x - r * r)
    return complex(r, x) * (base_mva / own_mva)


def _winding(
    item: Item, i: int, version: int, base_kv: Mapping[int, float], tables: dict[int, Correction]
) -> _Winding:
    record, bus = item[2 + i], item[0].bus(i, "IJK"[i], base_kv)
    ratio = _ratio(record, i + 1, item[0].code(4, "CW", range(1, 4), 1), bus, base_kv[bus])
    if len(item) == 4 and i == 1:
        return _Winding(bus, ratio, 0.0, [])
    shift, rating = record.number(2, f"ANG{i + 1}", 0.0), record.ratings(3)
    control_at, table_at = _places(record, version, tables)
    number = record.code(table_at, f"TAB{i + 1}", range(100_000), 0)
    is_marked = record.ac_number(control_at) in _RATIO_CONTROL
    if not number:
        changer = _changer(record, ratio, control_at, table_at, item[0].ac_number(4, 1) == 2)
        return _Winding(bus, ratio, shift, rating, changer=changer)
    if number not in tables:
        raise record.error(
            f"TAB{i + 1} names impedance correction table {number}, which the file does not "
            "have; add the table, or set the field to 0"
        )
    control = abs(record.number(control_at, f"COD{i + 1}", 0.0))
    by_angle = tables[number].is_by_angle
    factor = tables[number].at(shift if by_angle else ratio)
    contradicts = bool(control) and (control in _ANGLE_CONTROL) != by_angle
    return _Winding(bus, ratio, shift, rating, factor, contradicts, is_stuck=is_marked)


def _changer(
    record: DataLine, ratio: float, control_at: int, table_at: int, in_kv: bool
) -> Control:
    """RMA and RMI are in the unit of WINDV, and limit the ratio unless COD makes them angles."""
    mode, given = record.ac_number(control_at), record.ac_number(0)
    high, low, count = (record.ac_number(table_at - i, d) for i, d in ((5, 1.1), (4, 0.9), (1, 33)))
    if not given and not in_kv:
        given = 1.0
    is_near = 0.5 * given < low < high < 2 * given and 2 <= count <= MOST_STEPS
    if abs(mode) not in (0, *_RATIO_CONTROL) or not is_near:
        return NO_CHANGER
    steps = np.linspace(low, high, int(count)) * ratio / given
    return stepped(ratio, steps.tolist(), mode in _RATIO_CONTROL, record.line)


def _places(record: DataLine, version: int, tables: Container[float]) -> tuple[int, int]:
    """Of COD and TAB. Version 34 has nine more ratings, and 35 a node before the tap limits."""
    count = len(record.fields)
    # Some writers keep one layout whatever version they name. A short line of the long layout
    # has its eleventh rating where TAB was, and that is no table's number.
    if (version < 34 and count < 23) or (count <= 17 and record.number(13, "TAB", 0) in tables):
        return 6, 13
    # Some files of version 34 have that node too, and then a voltage where the count of taps is.
    is_shifted = record.number(21, "NTP", 33) < 2 <= record.number(22, "TAB", 0)
    return 15, 23 if version > 34 or count >= 27 or is_shifted else 22


def _ratio(record: DataLine, winding: int, code: int, bus: int, bus_kv: float) -> float:
    """CW 1 is per unit of the bus's voltage, 2 is kV, and 3 is per unit of the winding's."""
    nominal_kv = record.number(1, f"NOMV{winding}", 0.0)
    if code == 1 or (code == 3 and nominal_kv <= 0):
        return record.positive(0, f"WINDV{winding}", 1.0)
    if bus_kv < 1e-30:
        raise record.error(f"CW = {code} needs the base voltage of bus {bus}; give its BASKV")
    if code == 2:
        return record.positive(0, f"WINDV{winding}", bus_kv) / bus_kv
    return record.positive(0, f"WINDV{winding}", 1.0) * nominal_kv / bus_kv
