"""Tell which generator of a network file each unit is."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Generator
from jaxdrsc.study.units import Unit

# `init` names a unit by its kind, its bus and the machine's identifier, unless that is 1.
_DRAFTED = re.compile(r"(?:G|SC|W|PV|U)(\d+)(?:_(.+?))?(?:_\d+)?")
_NO_CAPACITY_MW = 9999


def label(generator: Generator) -> str:
    return f"bus {generator.bus} '{generator.machine_id}'"


def match_units(
    units: Sequence[Unit], generators: Sequence[Generator], notes: list[str]
) -> dict[int, int]:
    """The place of its generator for each unit that has one. The best fits are taken first."""
    at_bus = defaultdict(list)
    for place, generator in enumerate(generators):
        at_bus[generator.bus].append(place)
    fits = [
        (fit, i, place)
        for i, unit in enumerate(units)
        for place in at_bus[unit.bus]
        if not unit.is_terminal and (fit := _fit(unit, generators[place]))
    ]
    matched: dict[int, int] = {}
    taken, guessed = set(), []
    for fit, i, place in sorted(fits, key=lambda found: found[0], reverse=True):
        if i not in matched and place not in taken:
            matched[i] = place
            taken.add(place)
            if not fit[0] and len(at_bus[units[i].bus]) > 1:
                guessed.append(f"{units[i].name} is {label(generators[place])}")
    if guessed:
        notes.append(
            "these units share a bus with several generators and their names do not tell which "
            f"they are, so capacity, kind and then order decide: {listed(guessed)}"
        )
    return matched


def _fit(unit: Unit, generator: Generator) -> tuple[bool, ...]:
    """Whether the name, the capacity, the kind and the status agree, or nothing if too few do.

    An inverter may be known as one only from a .dyr file, so its name and capacity are enough.
    A farm that took the place of a machine must not get its record, and with it its model.
    """
    name = _DRAFTED.fullmatch(unit.name)
    is_drafted = name is not None and int(name[1]) == unit.bus
    is_named = name is not None and is_drafted and (name[2] or "1") == generator.machine_id
    has_size = math.isclose(unit.p_max_mw, generator.p_max_mw, rel_tol=1e-3)
    has_kind = unit.kind != ("sg" if generator.technology == "inverter" else "gfl")
    if is_named:
        is_unsized = generator.in_service and generator.p_max_mw >= _NO_CAPACITY_MW
        is_enough = has_kind or has_size or is_unsized
    elif has_kind:
        is_enough = has_size or (generator.in_service and not is_drafted)
    else:
        is_enough = has_size and generator.in_service and not is_drafted
    return (is_named, has_size, has_kind, generator.in_service) if is_enough else ()
