"""Generators, with the machine data and the classes that powerio does not read."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from jaxdrsc.inputs.assembly import HIGHEST_VOLTAGE_FACTOR, infeed, machine_ids
from jaxdrsc.inputs.cgmes.objects import Equipment, Item, key_of, name_of
from jaxdrsc.inputs.labels import labelled
from jaxdrsc.inputs.other_formats import generators_of
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Generator

# These classes draw or give power. Their properties are positive for power that is drawn.
POWER_OF = {"AsynchronousMachine": ("p", "q"), "EnergySource": ("activePower", "reactivePower")}


def read_generators(equipment: Equipment, grid: Any, notes: list[str]) -> list[Generator]:
    keys = [key_of(item["uid"]) for item in grid.generators]
    pairs = zip(generators_of(grid), keys, strict=True)
    generators = [_described(equipment, g, key) for g, key in pairs]
    generators += _unlisted(equipment, set(keys), notes)
    ids = machine_ids(g.bus for g in generators)
    return [replace(g, machine_id=i) for g, i in zip(generators, ids, strict=True)]


def generates(equipment: Equipment, item: Item) -> bool:
    """Whether an object of a class in `POWER_OF` is a generator, and not a load."""
    drawn_mw = equipment.number(item, POWER_OF[item["class"]][0])
    is_named = item.get("asynchronousMachineType", "").endswith(".generator")
    return drawn_mw < 0 or (is_named and not drawn_mw)


def _described(equipment: Equipment, g: Generator, key: str) -> Generator:
    g = replace(g, in_service=g.in_service and equipment.is_connected(key, g.bus))
    item, kv = equipment.objects.get(key, {}), equipment.kv[g.bus]
    kind, g = item.get("class", "unknown"), replace(g, labels=(), origin="", technology="")
    if kind == "ExternalNetworkInjection":
        least = equipment.number(item, "minInitialSymShCCurrent")
        most = equipment.number(item, "maxInitialSymShCCurrent")
        mva = math.sqrt(3) * kv * (least or most / HIGHEST_VOLTAGE_FACTOR) / 1000
        return infeed(replace(g, labels=(kind,)), mva)
    if kind == "PowerElectronicsConnection":
        return _following(equipment, g, item)
    if kind != "SynchronousMachine":
        return replace(g, labels=(kind,), doubt=kind)
    plant = equipment.objects.get(item.get("GeneratingUnit", ""), {})
    if plant.get("class", "GeneratingUnit") != "GeneratingUnit":
        g = labelled(g, plant["class"])
    share = _share_of_unit(equipment, item)
    g = replace(g, p_max_mw=g.p_max_mw * share, p_min_mw=g.p_min_mw * share)
    if item.get("type", "").endswith(".condenser") and not g.technology:
        g = labelled(g, "condenser")
    models = equipment.referring("SynchronousMachine", key)
    dynamics = {k: v for model in models for k, v in model.items()}
    x_pu = max(
        equipment.number(item, "satDirectSubtransX"), equipment.number(dynamics, "xDirectSubtrans")
    )
    if not (x_pu > 0 and equipment.number(item, "ratedS") > 0):
        return g
    voltage = equipment.number(item, "ratedU") / kv if kv else 0.0
    inertia = equipment.number(dynamics, "inertia")
    return replace(
        g,
        x_source_pu=x_pu * (voltage or 1) ** 2,
        x_is_stated=True,
        inertia_s=inertia if inertia > 0 else None,
        origin=g.origin or "network file",
        kind=g.kind or ("" if g.technology else "sg"),
    )


def _share_of_unit(equipment: Equipment, machine: Item) -> float:
    """The machines of one generating unit share its MW by their ratings, or else equally."""
    found = equipment.referring("GeneratingUnit", machine.get("GeneratingUnit", ""))
    ratings = [equipment.number(m, "ratedS") for m in found if m["class"].endswith("Machine")]
    if ratings and min(ratings) > 0:
        return equipment.number(machine, "ratedS") / sum(ratings)
    return 1 / max(len(ratings), 1)


def _unlisted(equipment: Equipment, known: set[str], notes: list[str]) -> Iterator[Generator]:
    """The converters, induction generators and energy sources that powerio does not list."""
    lost = []
    for item in equipment.of_class("PowerElectronicsConnection", *POWER_OF):
        if item["key"] in known or (item["class"] in POWER_OF and not generates(equipment, item)):
            continue
        if (bus := equipment.bus_under(item)) is None:
            lost.append(name_of(item))
            continue
        output = -equipment.number(item, POWER_OF.get(item["class"], ("p",))[0])
        low, high, mva = (equipment.number(item, k) for k in ("minQ", "maxQ", "ratedS"))
        units = _units(equipment, item)
        size = sum(
            equipment.number(u, "maxP") or equipment.number(u, "maxOperatingP") for u in units
        )
        size = size * _share_of_unit(equipment, item) or mva or math.inf
        is_on = equipment.is_connected(item["key"], bus)
        g = Generator(bus, "", output, size, 0.0, max(high, -low), mva, in_service=is_on)
        g = replace(g, q_range_mvar=(low, high) if low < high else None)
        if item["class"] == "EnergySource":
            yield replace(g, labels=(item["class"],), doubt=item["class"])
        else:
            yield _following(equipment, g, item)
    if lost:
        notes.append(f"{equipment.name}: generators on no bus are left out: {listed(lost)}")


def _units(equipment: Equipment, item: Item) -> list[Item]:
    key = item.get("PowerElectronicsUnit") or item.get("GeneratingUnit", "")
    named = equipment.objects.get(key)
    return [named] if named else equipment.referring("PowerElectronicsConnection", item["key"])


def _following(equipment: Equipment, g: Generator, item: Item) -> Generator:
    """Neither a converter nor an induction generator gives strength."""
    g = labelled(g, next((unit["class"] for unit in _units(equipment, item)), item["class"]))
    return replace(g, kind="gfl", doubt="", origin="network file")
