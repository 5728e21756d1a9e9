"""The two-terminal and VSC DC lines of a .raw file, as links."""

import math
from collections.abc import Container, Iterator

from jaxdrsc.inputs.psse.sections import Item, RawFile
from jaxdrsc.study.network import FileLink

SECTIONS = ("two-terminal DC", "VSC DC")
_CURRENT_ORDER = 2
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2


def read_links(raw: RawFile, buses: Container[float], notes: list[str]) -> Iterator[FileLink]:
    for section, build in zip(SECTIONS, (_line_commutated, _voltage_source), strict=True):
        for item in raw.sections[section]:
            if all(ends := [end in buses for end in ends_of(item)]):
                yield build(item)
            else:
                stray = item[1 + ends.index(False)]
                notes.append(f"{stray.file}, line {stray.line}: a DC line on no bus is left out")


def ends_of(item: Item) -> list[float]:
    return [abs(converter.ac_number(0)) for converter in item[1:]]


def _named(item: Item) -> tuple[str, int, int]:
    start, end = map(int, ends_of(item))
    name = item[0].text(0)
    return f"DC {name or f'{start}-{end}'}" if name.isdigit() or not name else name, start, end


def _line_commutated(item: Item) -> FileLink:
    """The file has the present order and no rating, so the link may carry up to that order."""
    mode, ohm, order, kv = (item[0].ac_number(place) for place in range(1, 5))
    mw = abs(order) * (kv / 1000 if mode == _CURRENT_ORDER else 1)
    lost_mw = ohm * (mw / kv) ** 2 if kv > 0 else 0.0
    # A negative order is met at the inverter, so the rectifier takes the losses too.
    mw += lost_mw * (order < 0)
    link = FileLink(*_named(item), 0.0, mw, 1 - lost_mw / mw if mw else 1.0, kinds=("lcc", "lcc"))
    return link._replace(in_service=mode != 0, assumed=("p_min_mw", "p_max_mw"))


def _voltage_source(item: Item) -> FileLink:
    """Its efficiency is that at full power. A converter loses kW, and kW for each ampere."""
    head, *ends = item
    types, orders = ([end.ac_number(place) for end in ends] for place in (1, 3))
    kv = next((abs(o) for t, o in zip(types, orders, strict=True) if t == _HOLDS_DC_VOLTAGE), 0.0)
    order = next((abs(o) for t, o in zip(types, orders, strict=True) if t == _HOLDS_POWER), 0.0)
    rating = min((mva for end in ends if (mva := end.ac_number(8)) > 0), default=0.0)
    mw = rating or order
    amperes = 1000 * mw / kv if kv else 0.0
    lost_kw = (max(end.ac_number(5) + end.ac_number(6) * amperes, end.ac_number(7)) for end in ends)
    lost_mw = math.fsum(lost_kw) / 1000 + head.ac_number(2) * (amperes / 1000) ** 2
    one, other = ((end.ac_number(12, -9999), end.ac_number(11, 9999)) for end in ends)
    link = FileLink(*_named(item), -mw, mw, 1 - lost_mw / mw if mw else 1.0, mvar=(one, other))
    in_service = head.ac_number(1, 1) != 0 and 0 not in types
    return link._replace(in_service=in_service, assumed=() if rating else ("p_min_mw", "p_max_mw"))
