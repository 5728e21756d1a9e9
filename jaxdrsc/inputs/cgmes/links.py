"""HVDC links, from the converters that DC equipment joins."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

from jaxdrsc.inputs.cgmes.objects import Equipment, Item, key_of, name_of
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import FileLink

_CONVERTERS = ("VsConverter", "CsConverter")
_DC = re.compile(r"(AC)?DC\w+|[CV]sConverter|VsCapabilityCurve")
# By these properties, in this order, other objects belong to what is DC.
_OWNERS = (("ConductingEquipment", "Curve"), ("Terminal", "Equipment"), ("OperationalLimitSet",))
_ELEMENT = re.compile(
    rb"<(\w+:\w+)\s+\w+:(?:ID|about)\s*=\s*[\"']([^\"']*)[\"']\s*(?:/>|>.*?</\1\s*>)", re.DOTALL
)


def without_dc(profiles: Mapping[str, bytes], objects: Mapping[str, Item]) -> Mapping[str, bytes]:
    """For powerio, which refuses DC equipment that has no rated voltage."""
    gone = {key for key, item in objects.items() if _DC.fullmatch(item["class"])}
    for owners in _OWNERS if gone else ():
        gone |= {key for key, item in objects.items() if any(item.get(o) in gone for o in owners)}

    def kept(match: re.Match[bytes]) -> bytes:
        return b"" if key_of(match[2].decode(errors="replace")) in gone else match[0]

    return {path: _ELEMENT.sub(kept, data) if gone else data for path, data in profiles.items()}


def read_links(equipment: Equipment, notes: list[str]) -> Iterator[FileLink]:
    """The poles at one bus count as one terminal. With one bus, the other end is a neighbour."""
    for joined in _dc_systems(equipment):
        ends: dict[int | None, list[Item]] = defaultdict(list)
        for converter in (item for item in joined if item["class"] in _CONVERTERS):
            ends[equipment.bus_under(converter)].append(converter)
        if None in ends or len(ends) > 2:
            names = listed(name_of(item) for poles in ends.values() for item in poles)
            notes.append(
                f"{equipment.name}: converters on no bus, or of a DC grid with more than two "
                f"stations, are left out: {names}"
            )
        elif ends:
            yield _link(equipment, joined, {bus: p for bus, p in ends.items() if bus is not None})


def _dc_systems(equipment: Equipment) -> Iterator[list[Item]]:
    """The DC equipment that terminals and nodes join, whether its switches are open or not."""
    touching: dict[str, set[str]] = defaultdict(set)
    for terminal in equipment.objects.values():
        node = terminal.get("DCNode") or terminal.get("DCTopologicalNode")
        if node and (owner := terminal.get("DCConductingEquipment")):
            touching[node].add(owner)
            touching[owner].add(node)
    seen: set[str] = set()
    for converter in equipment.of_class(*_CONVERTERS):
        found, waiting = [], [converter["key"]]
        while waiting:
            if (key := waiting.pop()) not in seen:
                seen.add(key)
                found.append(key)
                waiting += sorted(touching[key])
        yield [equipment.objects[key] for key in found if key in equipment.objects]


def _link(equipment: Equipment, joined: list[Item], ends: dict[int, list[Item]]) -> FileLink:
    """Without a rating it may carry its present power either way, with the present losses."""

    def total(poles: list[Item], *keys: str) -> float:
        return sum(next(filter(None, (equipment.number(p, key) for key in keys)), 0) for p in poles)

    buses = sorted(ends, key=lambda bus: -total(ends[bus], "p", "targetPpcc"))
    drawn = [total(ends[bus], "p", "targetPpcc") for bus in buses]
    rating = min(
        filter(None, (total(poles, "maxP", "baseS") for poles in ends.values())), default=0
    )
    mw, is_known = rating or max(map(abs, drawn)), 0.8 * drawn[0] < -drawn[-1] <= drawn[0]
    kinds = ["lcc" * (ends[bus][0]["class"] == "CsConverter") for bus in buses]
    line = next((item for item in joined if item["class"] == "DCLineSegment"), joined[0])
    is_on = all(equipment.is_connected(p["key"], bus) for bus in buses for p in ends[bus])
    return FileLink(
        name_of(line),
        buses[0] if len(buses) == 2 else None,
        buses[-1],
        -mw,
        mw,
        -drawn[-1] / drawn[0] if is_known else 1.0,
        kinds=(kinds[0], kinds[-1]),
        in_service=is_on,
        assumed=("p_min_mw", "p_max_mw") * (not rating) + ("efficiency",) * (not is_known),
    )
