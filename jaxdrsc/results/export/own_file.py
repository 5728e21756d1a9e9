"""The .raw file that a study's network came from, and how the study's units lie in it."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import product
from string import ascii_uppercase, digits

import numpy as np

from jaxdrsc.inputs.psse.links import SECTIONS as DC_SECTIONS
from jaxdrsc.inputs.psse.links import ends_of
from jaxdrsc.inputs.psse.raw import read_raw
from jaxdrsc.inputs.psse.records import DataLine
from jaxdrsc.inputs.psse.sections import RawFile, split_sections
from jaxdrsc.results.export.matching import label, match_units
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import Generator, Network, SourceFile

_NOT_IN_THE_FLOW = (
    *(*DC_SECTIONS, "multi-terminal DC"),
    *("FACTS", "GNE", "induction machine"),
)


@dataclass(frozen=True, eq=False)
class OwnFile:
    """Units are known by their place in the study. Each has a record or a new identifier.

    `spare` holds the records of the generators in the study's island that are no unit, and
    `links` those of the DC lines whose terminals are units.
    """

    source: SourceFile
    raw: RawFile
    records: dict[int, DataLine]
    new_ids: dict[int, str]
    spare: list[DataLine]
    links: list[DataLine]


def own_file(study: Study, notes: list[str]) -> OwnFile | None:
    """None if the study's network is not that of a .raw file."""
    network, units = study.network, study.listed_units
    if (source := network.source) is None or source.suffix != ".raw":
        return None
    whole = read_raw(network.name, source.text, [])
    buses = {unit.bus for unit in units}
    if buses - set(whole.row_of) or not _is_same(whole.islands_of(buses), network):
        notes.append(
            f"the network was changed after {network.name} was read, so a new file is written, "
            "without that file's identifiers and machine data"
        )
        return None
    raw = split_sections(network.name, source.text, [])
    records = [r for r in raw.records("generator") if bus_of(r) in network.row_of]
    generators = list(_in_file_order(records, whole, raw.version))
    matched = match_units(units, generators, notes)
    spare = sorted(set(range(len(records))) - set(matched.values()))
    if stopped := [label(generators[place]) for place in spare if generators[place].in_service]:
        notes.append(
            f"these generators of {network.name} are no unit of the study, and are put out of "
            f"service: {listed(stopped)}"
        )
    taken = defaultdict(set)
    for generator in generators:
        taken[generator.bus].add(generator.machine_id)
    new_ids = {}
    for i, unit in enumerate(units):
        if i not in matched:
            new_ids[i] = free_identifier(unit.bus, taken[unit.bus])
            taken[unit.bus].add(new_ids[i])
    if added := [f"{units[i].name} (bus {units[i].bus} '{new}')" for i, new in new_ids.items()]:
        notes.append(
            f"these units have no generator in {network.name}, and get new records, for which a "
            f".dyr file needs models: {listed(added)}"
        )
    pairs = [{link.from_bus, link.to_bus} for link in study.links.each]
    lines = (item for section in DC_SECTIONS for item in raw.sections[section])
    links = [item[0] for item in lines if set(ends_of(item)) in pairs]
    if links:
        notes.append(
            f"{network.name}, line {listed(record.line for record in links)}: these DC lines are "
            "blocked, since their terminals are written as generators with the hour's MW and Mvar"
        )
    notes += _unmapped(study, raw, links)
    by_unit = {i: records[place] for i, place in matched.items()}
    return OwnFile(source, raw, by_unit, new_ids, [records[place] for place in spare], links)


def bus_of(record: DataLine) -> int:
    return int(abs(record.number(0, "I")))


def free_identifier(bus: int, taken: Collection[str]) -> str:
    characters = digits[1:] + ascii_uppercase
    for text in (*characters, *map("".join, product(characters, repeat=2))):
        if text not in taken:
            return text
    raise StudyError(f"bus {bus} has more devices than a .raw file holds; write .m")


def _in_file_order(records: list[DataLine], whole: Network, version: int) -> Iterator[Generator]:
    """The reader lists the generators in service apart from the others."""
    waiting = defaultdict(list)
    for g in (*whole.generators, *whole.offline_generators):
        waiting[g.bus, g.in_service].append(g)
    for record in records:
        in_service = bool(record.number(14 + (version >= 35), "STAT", 1))
        yield waiting[bus_of(record), in_service].pop(0)


def _is_same(one: Network, other: Network) -> bool:
    def arrays(n: Network) -> list[np.ndarray]:
        own = [np.array(n.base_mva), n.buses, n.load_mw, n.ends, n.x_pu, n.tap, n.shift_rad]
        return [*own, n.rating_mw, *vars(n.ac).values()]

    pairs = zip(arrays(one), arrays(other), strict=True)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _unmapped(study: Study, raw: RawFile, links: list[DataLine]) -> Iterator[str]:
    """What the file holds and the study's power flow does not."""
    network, name = study.network, study.network.name
    if apart := [bus for bus in map(bus_of, raw.records("bus")) if bus not in network.row_of]:
        yield (
            f"{name}: these buses are outside the study's island, so they and all that stands on "
            f"them keep their values: {listed(apart)}"
        )
    for section in _NOT_IN_THE_FLOW:
        if records := [record for record in raw.records(section) if record not in links]:
            yield (
                f"{name}, from line {records[0].line}: the {section} records are kept, but the "
                "hour was solved without them; it is no solution while any of them is in service"
            )
    if records := raw.records("substation"):
        yield f"{name}, from line {records[0].line}: the substations' nodes keep their voltages"
    if network.is_tie.any():
        yield (
            f"{name}: buses that a tie or a closed switch joins get one voltage; a program that "
            "gives the tie an impedance needs an iteration to settle its flow"
        )
    where = "are where the schedule sets them" if study.controls else "stay where the file has them"
    if raw.records("switched shunt") or raw.records("transformer"):
        yield (
            f"{name}: taps and switched shunts {where}; lock them, and any "
            "control of area interchange, to get the same flow"
        )
