"""A network from CGMES documents."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

from jaxdrsc.inputs.archives import packed
from jaxdrsc.inputs.assembly import (
    MOST_STEPS,
    NO_CHANGER,
    Branch,
    Bus,
    add_open_branch,
    note_fixed_changers,
    stepped,
)
from jaxdrsc.inputs.cgmes.branches import read_branches
from jaxdrsc.inputs.cgmes.levels import with_levels_joined
from jaxdrsc.inputs.cgmes.links import read_links, without_dc
from jaxdrsc.inputs.cgmes.machines import POWER_OF, generates, read_generators
from jaxdrsc.inputs.cgmes.objects import Equipment, key_of, name_of, read_objects
from jaxdrsc.inputs.cgmes.taps import is_marked, movable
from jaxdrsc.inputs.other_formats import buses_of, convert, parse_grid
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Network

# powerio warns of each class and property that it drops. These are read here, or only describe.
_NOT_LOST = re.compile(
    r"AsynchronousMachine|EnergySource|EquivalentBranch|EquivalentShunt|EquivalentNetwork"
    r"|PowerElectronics(Connection|WindUnit)|PhotoVoltaicUnit|BatteryUnit|\w*TapChanger\w*"
    r"|SynchronousMachine(TimeConstantReactance|EquivalentCircuit)"
    r"|(Sub)?GeographicalRegion|(Sub)?LoadArea|\w*LoadGroup|Line|Bay|Name(Type)?|FossilFuel"
    r"|Diagram\w*|TextDiagramObject|Location|PositionPoint|CoordinateSystem|Sv\w+"
    r"|\w+\.(Region|BaseVoltage|ratedU|satDirectSubtransX|(min|max)InitialSymShCCurrent)"
    r"|\w*TapChangerTablePoint\.\w+|PhaseTapChanger\w*\.x(Min|Max)|PowerTransformerEnd\.[gb]"
    r"|TapChanger\.(lowStep|highStep|neutralU)|OperationalLimitType\.direction"
    r"|BaseFrequency"
)


def read_cgmes(name: str, profiles: Mapping[str, bytes], notes: list[str]) -> Network:
    objects = read_objects(profiles)
    profiles = without_dc(with_levels_joined(name, profiles, objects, notes), objects)
    # Members are named afresh, so that no path in an archive reaches the parser.
    flat = {f"{i:04}_{Path(path).name}": data for i, (path, data) in enumerate(profiles.items())}
    grid = parse_grid(name, packed(flat), notes, "cgmes", _NOT_LOST)
    equipment = Equipment(name, objects, grid.buses, grid.base_mva)
    buses = buses_of(grid, lambda item: equipment.is_connected(key_of(item["uid"]), item["bus"]))
    _add_loads_and_shunts(equipment, buses, notes)
    branches: list[Branch] = []
    for key, branch in read_branches(equipment, grid):
        ends = branch.start, branch.end
        closed = [bus for bus in ends if bus < 0 or equipment.is_connected(key, bus)]
        if len(closed) == 2:
            branches.append(branch)
        elif closed and closed[0] >= 0:
            add_open_branch(buses, branch, closed[0], grid.base_mva)
    names = {
        bus["id"]: f"{objects.get(key_of(bus['uid']), {}).get('name', '')} {bus['uid']}".strip()
        for bus in grid.buses
    }
    _add_banks(equipment, grid, buses)
    note_fixed_changers(name, list(_stuck_changers(equipment)), notes)
    generators, links = read_generators(equipment, grid, notes), list(read_links(equipment, notes))
    network = convert(name, grid, notes, generators, buses, branches, links)
    hertz = (equipment.number(item, "frequency") for item in equipment.of_class("BaseFrequency"))
    return replace(network, bus_names=names, frequency_hz=next(hertz, 0.0) or None)


def _stuck_changers(equipment: Equipment) -> Iterator[str]:
    for changer in filter(is_marked, equipment.of_class("RatioTapChanger")):
        end = equipment.objects.get(changer.get("TransformerEnd", ""), {"key": ""})
        ends = equipment.referring("PowerTransformer", end.get("PowerTransformer", ""))
        is_first = len(ends) == 3 or equipment.number(end, "endNumber") <= 1
        if not is_first or movable(equipment, end, 1.0) is NO_CHANGER:
            yield name_of(changer)


def _add_banks(equipment: Equipment, grid: Any, buses: dict[int, Bus]) -> None:
    """A compensator whose control is enabled counts as switched."""
    for shunt in grid.shunts:
        item, at = equipment.objects.get(key_of(shunt["uid"]), {}), shunt["bus"]
        if not (item and shunt["in_service"] and equipment.is_connected(item["key"], at)):
            continue
        points = equipment.referring("NonlinearShuntCompensator", item["key"])
        points = sorted(points, key=lambda point: equipment.number(point, "sectionNumber"))
        count = int(min(equipment.number(item, "maximumSections"), MOST_STEPS))
        sections = [equipment.number(point, "b") for point in points]
        sections = sections or [equipment.number(item, "bPerSection")] * count
        steps = [siemens * equipment.kv[at] ** 2 for siemens in accumulate(sections, initial=0.0)]
        bank = stepped(shunt["b"], steps, item.get("controlEnabled") in ("true", "1"))
        buses[at] = buses[at]._replace(banks=(*buses[at].banks, bank))


def _add_loads_and_shunts(equipment: Equipment, buses: dict[int, Bus], notes: list[str]) -> None:
    """Add the motors, energy sources that draw power and equivalent shunts, which powerio drops."""
    lost = []
    for item in equipment.of_class("EquivalentShunt", *POWER_OF):
        if item["class"] in POWER_OF and generates(equipment, item):
            continue
        if (at := equipment.bus_under(item)) is None:
            lost.append(name_of(item))
        elif equipment.is_connected(item["key"], at):
            bus, keys = buses[at], POWER_OF.get(item["class"], ("g", "b"))
            value = complex(*(equipment.number(item, key) for key in keys))
            if item["class"] in POWER_OF:
                buses[at] = bus._replace(load_mva=bus.load_mva + value)
            else:
                buses[at] = bus._replace(shunt_mva=bus.shunt_mva + value * bus.base_kv**2)
    if lost:
        notes.append(f"{equipment.name}: loads and shunts on no bus are left out: {listed(lost)}")
