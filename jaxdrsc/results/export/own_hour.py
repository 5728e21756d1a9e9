"""A solved hour written into the .raw file that the study's network came from."""

import math
from collections import defaultdict

import numpy as np

from jaxdrsc.inputs.psse.buses import switched_places
from jaxdrsc.inputs.psse.records import DataLine
from jaxdrsc.powerflow.hours import TOLERANCE_MVA
from jaxdrsc.results.export.own_file import OwnFile, bus_of, free_identifier
from jaxdrsc.results.export.psse import generator_record
from jaxdrsc.results.export.raw_edits import RawEdits, encoded_like
from jaxdrsc.results.export.snapshot import LOAD, REGULATED, SWING, Machine, Snapshot, fields
from jaxdrsc.study.errors import listed

# The places of a load's parts, and the power of the voltage with which each grows.
_LOAD_PARTS = {5: 0, 6: 0, 7: 1, 8: 1, 9: 2, 10: 2}
_DISTRIBUTED_GENERATION = {14: 0, 15: 0}
# With these values of WMOD, the power factor WPF bounds or fixes a generator's Mvar.
_BOUNDED_BY_FACTOR, _FIXED_BY_FACTOR = 2, 3

Voltages = dict[int, complex]


def hour_in_own_file(hour: Snapshot, own: OwnFile, notes: list[str]) -> bytes:
    network, edits = hour.network, RawEdits(own.raw, own.source.text)
    # The file keeps the buses of a tie apart, so each unit stands on its own bus.
    machines = [
        m._replace(bus=m.unit.bus, online=int(bool(m.online or m.output_mva)))
        for m in hour.machines()
    ]
    swings = [_swing_bus(hour, own, machines, unit) for unit in hour.swing_units]
    by_bus, rows = hour.flow.voltage_pu[network.node], [network.row_of[bus] for bus in swings]
    by_bus = by_bus * np.exp(-1j * np.angle(by_bus[rows]))[network.island]
    by_bus[rows] = np.abs(by_bus[rows])
    voltages = dict(zip(network.buses.tolist(), by_bus.tolist(), strict=True))
    kinds = {m.bus: REGULATED for m in machines if m.online} | dict.fromkeys(swings, SWING)
    _set_buses(edits, own, voltages, kinds)
    _set_loads(edits, own, voltages, hour, notes)
    _set_generators(edits, own, voltages, machines, swings, notes)
    _set_controls(edits, own, hour)
    for record in own.links:
        edits.change(record, {1: 0}, ["''", 0])
    text = edits.text(int(hour.check.record.hour[hour.row]), hour.case)
    return encoded_like(own.source, text, notes)


def _swing_bus(hour: Snapshot, own: OwnFile, machines: list[Machine], unit: int) -> int:
    """Of this unit's island. The file's own stays while a source there can hold its voltage."""
    able = {
        m.bus for m in machines if m.online and m.unit.is_source and m.q_max_mvar > m.q_min_mvar
    }
    given = (bus_of(r) for r in own.raw.records("bus") if r.number(3, "IDE", LOAD) == SWING)
    able = {
        bus
        for bus in able
        if hour.network.island_at(bus) == hour.network.island_at(machines[unit].bus)
    }
    return next((bus for bus in given if bus in able), machines[unit].bus)


def _set_controls(edits: RawEdits, own: OwnFile, hour: Snapshot) -> None:
    """A tap's winding and a bus's fixed shunts grow in proportion, and a switched shunt is set."""
    if (settings := hour.check.record.settings) is None:
        return
    by_line = {
        r.line: r
        for s in ("transformer", "switched shunt")
        for item in own.raw.sections[s]
        for r in item
    }
    fixed = defaultdict(list)
    for record in own.raw.records("bus" if own.raw.version == 30 else "fixed shunt"):
        if own.raw.version == 30 or record.ac_number(2, 1):
            fixed[bus_of(record)].append((record, 5 if own.raw.version == 30 else 4))
    for control, value in zip(
        hour.check.study.controls.values(), settings[hour.row].tolist(), strict=True
    ):
        if math.isnan(value):
            continue
        if not control.line:
            for record, place in fixed[control.bus]:
                edits.change(
                    record, {place: record.ac_number(place) * value / control.now}, [0.0] * 6
                )
        elif control.branch is None:
            edits.change(
                by_line[control.line], {switched_places(own.raw.version)[2]: value}, [0] * 12
            )
        else:
            record = by_line[control.line]
            edits.change(record, {0: record.ac_number(0, 1.0) * value / control.now})


def _polar(voltage: complex, place: int) -> dict[int, float]:
    return {place: abs(voltage), place + 1: float(np.angle(voltage, deg=True))}


def _set_buses(edits: RawEdits, own: OwnFile, voltages: Voltages, kinds: dict[int, int]) -> None:
    """The star point of a three-winding transformer has its voltage in that record."""
    before = [0, "' '", 0.0, LOAD, *([0.0, 0.0, 1, 1] if own.raw.version == 30 else [1, 1, 1])]
    for record in own.raw.records("bus"):
        if (bus := bus_of(record)) in voltages:
            values = {3: kinds.get(bus, LOAD), **_polar(voltages[bus], len(before))}
            edits.change(record, values, [*before, 1.0, 0.0])
    three_windings = (item for item in own.raw.sections["transformer"] if len(item) == 5)
    for count, item in enumerate(three_windings, 1):
        if -count in voltages:  # the reader numbers star points from -1 downwards
            defaults = [*[0.0, 0.0, own.raw.base_mva] * 3, 1.0, 0.0]
            edits.change(item[1], _polar(voltages[-count], 9), defaults)


def _set_loads(
    edits: RawEdits, own: OwnFile, voltages: Voltages, hour: Snapshot, notes: list[str]
) -> None:
    """A bus's loads grow by one factor, and each part draws its share at the solved voltage."""
    network = hour.network
    served_mw = np.bincount(network.node_island, hour.flow.load_mva.real)[network.island]
    per_mw = hour.check.sites.load_growth(hour.check.record.hour[[hour.row]])
    (load_mw, factors), has_mw = (served_mw * part[0] for part in per_mw), network.load_mw != 0
    taken = defaultdict(set)
    for record in own.raw.records("load"):
        taken[bus := bus_of(record)].add(record.text(1, "1").upper())
        if bus not in voltages or not record.number(2, "STATUS", 1):
            continue
        generates = own.raw.version >= 34 and record.number(16, "DGENF", 0.0)
        parts = _LOAD_PARTS | (_DISTRIBUTED_GENERATION if generates else {})
        factor, size = float(factors[network.row_of[bus]]), abs(voltages[bus])
        values = {i: record.ac_number(i) * factor / size**power for i, power in parts.items()}
        edits.change(record, {i: value for i, value in values.items() if record.ac_number(i)})
    unloaded = np.flatnonzero(~has_mw & (load_mw != 0))
    for bus, mw in zip(network.buses[unloaded].tolist(), load_mw[unloaded].tolist(), strict=True):
        at = next(record for record in own.raw.records("bus") if bus_of(record) == bus)
        places = (6, 7, 10) if own.raw.version == 30 else (4, 5, 6)
        area, zone, owner = (at.text(place, "1") for place in places)
        name = f"'{free_identifier(bus, taken[bus])}'"
        edits.add("load", fields(bus, name, 1, area, zone, mw, *[0.0] * 5, owner, between=", "))
        notes.append(f"bus {bus} gets the new load {name} for its part of schedule.demand_areas")


def _set_generators(
    edits: RawEdits,
    own: OwnFile,
    voltages: Voltages,
    machines: list[Machine],
    swings: list[int],
    notes: list[str],
) -> None:
    base, later = own.raw.base_mva, int(own.raw.version >= 35)
    defaults = [0, "'1'", 0.0, 0.0, 9999.0, -9999.0, 1.0, 0, *[0] * later]
    defaults += [base, 0.0, 1.0, 0.0, 0.0, 1.0, 1]
    status_at, made_local, beyond = len(defaults) - 1, [], []
    # All the generators of a bus must hold the same voltage, so the first record decides.
    held: dict[int, int] = {}
    for i, record in sorted(own.records.items(), key=lambda pair: pair[1].line):
        m, remote = machines[i], int(abs(record.ac_number(7))) if record.is_number(7) else 0
        values = {2: m.output_mva.real, 3: m.output_mva.imag}
        if m.online != record.number(status_at, "STAT", 1):
            values[status_at] = m.online
        if m.online:
            target = remote or m.bus
            is_possible = target in voltages and not {target, m.bus} & set(swings)
            if held.setdefault(m.bus, target if is_possible else m.bus) != target:
                values[7] = 0 if held[m.bus] == m.bus else held[m.bus]
                values |= {8: 0} if later else {}
                made_local.append(f"{m.unit.name} (bus {held[m.bus]} for bus {target})")
            values[6] = abs(voltages[held[m.bus]])
            beyond += [m.unit.name] * _is_beyond_limits(record, m.output_mva, later)
        edits.change(record, values, defaults)
    for record in own.spare:
        if record.number(status_at, "STAT", 1):
            edits.change(record, {status_at: 0}, defaults)
    for i, identifier in own.new_ids.items():
        m, unit = machines[i], machines[i].unit
        m = m._replace(p_max_mw=unit.p_max_mw, p_min_mw=unit.p_min_mw - unit.charge_mw)
        target = held.get(m.bus, m.bus)
        m, remote = m._replace(v_pu=abs(voltages[target])), 0 if target == m.bus else target
        edits.add(
            "generator", generator_record(m, f"'{identifier}'", base, own.raw.version, remote)
        )
    if made_local:
        notes.append(
            "these units hold the voltage of another bus than their IREG, since a swing bus holds "
            "only its own, the units of a bus must agree, and other islands are not solved: "
            f"{listed(made_local)}"
        )
    if beyond:
        notes.append(
            "the study runs these units outside the MW or Mvar limits of their records, which "
            f"are kept; a program that enforces those finds another flow: {listed(beyond)}"
        )


def _is_beyond_limits(record: DataLine, output_mva: complex, later: int) -> bool:
    mw, mvar = output_mva.real, output_mva.imag
    least_mw, most_mw = record.ac_number(17 + later, -9999), record.ac_number(16 + later, 9999)
    low, high = record.ac_number(5, -9999), record.ac_number(4, 9999)
    mode, factor = record.ac_number(26 + 2 * later), record.ac_number(27 + 2 * later, 1.0)
    if mode in (_BOUNDED_BY_FACTOR, _FIXED_BY_FACTOR) and 0 < abs(factor) <= 1:
        by_factor = mw * math.tan(math.acos(factor))
        is_fixed = mode == _FIXED_BY_FACTOR
        low, high = (by_factor, by_factor) if is_fixed else (-abs(by_factor), abs(by_factor))
    return max(least_mw - mw, mw - most_mw, low - mvar, mvar - high) > TOLERANCE_MVA
