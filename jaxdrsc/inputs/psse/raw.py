"""A network from a PSS/E .raw file of version 30 to 35."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from jaxdrsc.inputs.assembly import Branch, assemble_network
from jaxdrsc.inputs.psse.buses import read_buses
from jaxdrsc.inputs.psse.links import read_links
from jaxdrsc.inputs.psse.sections import RawFile, split_sections
from jaxdrsc.inputs.psse.transformers import read_transformers
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Generator, Network

_STATUS = range(2)
# A breaker's reactance is a token value up to this size, and the breaker is then a tie.
_TOKEN_X_PU = 1e-3
# Inverters are given a huge source reactance, so that they feed no fault.
_CURRENT_SOURCE_X_PU = 100.0
# How many buses stand before the identifier that tells a section's devices apart.
_BUSES_NAMED = {"load": 1, "generator": 1, "branch": 2, "switching device": 2, "transformer": 3}
_LEFT_OUT = {
    "multi-terminal DC": "multi-terminal DC lines are left out; enter each as several links",
    "FACTS": "FACTS devices are left out; enter a series device's reactance as a branch",
    "GNE": "GNE devices are left out",
    "induction machine": "induction machines are left out, also from the shares of demand",
    "substation": "substations' nodes and breakers are left out; the bus and branch data count",
}


def read_raw(name: str, text: str, notes: list[str]) -> Network:
    raw = split_sections(name, text, notes)
    buses = read_buses(raw, notes)
    base_kv = {number: bus.base_kv for number, bus in buses.items()}
    generators = list(_generators(raw, base_kv, notes))
    lines = list(_lines(raw, base_kv, notes))
    transformers, arms = read_transformers(raw, base_kv, notes)
    branches = [*lines, *transformers, *_switches(raw, base_kv, notes), *arms]
    _note_repeats(name, raw, notes)

    links = list(read_links(raw, base_kv, notes))
    for section, consequence in _LEFT_OUT.items():
        if records := raw.records(section):
            notes.append(f"{name}, from line {records[0].line}: {consequence}")
    network = assemble_network(name, raw.base_mva, buses, branches, generators, links)
    return replace(network, frequency_hz=raw.frequency_hz)


def _note_repeats(name: str, raw: RawFile, notes: list[str]) -> None:
    """Converters give parallel circuits one identifier, but a line pasted twice looks the same."""
    for section, count in _BUSES_NAMED.items():
        first: dict[tuple[object, ...], int] = {}
        repeats = []
        for record in raw.records(section):
            buses = sorted(abs(record.number(place, "a bus", 0.0)) for place in range(count))
            line = first.setdefault((*buses, record.text(count, "1").upper()), record.line)
            if line != record.line:
                repeats.append(f"line {record.line} repeats line {line}")
        if repeats:
            notes.append(
                f"{name}: {section} records with the same buses and identifier each count as a "
                f"device of their own; remove any that is a copy: {listed(repeats)}"
            )


def _generators(raw: RawFile, buses: Mapping[int, float], notes: list[str]) -> Iterator[Generator]:
    later = int(raw.version >= 35)  # it adds NREG after IREG, and BASLOD after PB
    off_nominal, remote = [], []
    load_buses = {r.number(0, "I") for r in raw.records("bus") if r.number(3, "IDE", 1) == 1}
    for record in raw.records("generator"):
        if record.ac_number(14 + later, 1) == 0 and record.is_leftover(1, buses, notes):
            continue
        bus, output = record.bus(0, "I", buses), record.number(2, "PG", 0.0)
        in_service = bool(record.code(14 + later, "STAT", _STATUS, 1))
        x_source = record.number(10 + later, "ZX", 1.0)
        x_step_up = record.number(12 + later, "XT", 0.0)
        if in_service and x_step_up and record.number(13 + later, "GTAP", 1.0) not in (0, 1):
            off_nominal.append(record.line)
        if in_service and record.is_number(7) and abs(record.number(7, "IREG")) not in (0, bus):
            remote.append(record.line)
        is_inverter = record.number(26 + 2 * later, "WMOD", 0) or x_source >= _CURRENT_SOURCE_X_PU
        q_min, q_max = record.number(5, "QB", -9999.0), record.number(4, "QT", 9999.0)
        yield Generator(
            bus=bus,
            machine_id=record.text(1, "1").upper(),
            p_mw=output,
            p_max_mw=record.number(16 + later, "PT", 9999.0),
            p_min_mw=record.number(17 + later, "PB", 0.0),
            q_max_mvar=max(q_max, -q_min),
            rating_mva=record.number(8 + later, "MBASE", 0.0) or raw.base_mva,
            technology="inverter" if is_inverter else "",
            x_source_pu=x_source if 0 < x_source < _CURRENT_SOURCE_X_PU else None,
            x_step_up_pu=x_step_up,
            q_range_mvar=(q_min, q_max),
            v_set_pu=record.ac_number(6, 1.0),
            in_service=in_service,
            on_load_bus=bus in load_buses,
            labels=("inverter",) if is_inverter else (),
            origin="network file" if is_inverter else "",
        )
    if remote:
        notes.append(
            f"{record.file}, from line {remote[0]}: {len(remote)} generator(s) hold the voltage of "
            "another bus (IREG), and are taken to hold VS at their own"
        )
    if off_nominal:
        notes.append(
            f"{record.file}, from line {off_nominal[0]}: the step-up ratio GTAP of "
            f"{len(off_nominal)} generator(s) is taken as 1"
        )


def _lines(raw: RawFile, buses: Mapping[int, float], notes: list[str]) -> Iterator[Branch]:
    for record in raw.records("branch"):
        # From version 34 a name and twelve ratings stand where three ratings did.
        is_long = (bool(record.field(6)) and not record.is_number(6)) or len(record.fields) >= 24
        rating_at, status_at = (7, 23) if raw.version >= 34 and is_long else (6, 13)
        if record.ac_number(status_at, 1) == 0 and record.is_leftover(2, buses, notes):
            continue
        start, end = record.bus(0, "I", buses), record.bus(1, "J", buses)
        # A transformer that strayed here has its circuit's name where R is.
        r_pu = record.number(3, "R", 0.0)
        x_pu, ratings = record.number(4, "X"), record.ratings(rating_at)
        if record.code(status_at, "ST", _STATUS, 1):
            yield Branch(start, end, x_pu, 1.0, 0.0, *ratings)._replace(
                r_pu=r_pu,
                charging_pu=record.ac_number(5),
                start_shunt_pu=record.ac_pair(status_at - 4),
                end_shunt_pu=record.ac_pair(status_at - 2),
            )


def _switches(raw: RawFile, buses: Mapping[int, float], notes: list[str]) -> Iterator[Branch]:
    for record in raw.records("switching device"):
        if record.ac_number(16, 1) == 0 and record.is_leftover(2, buses, notes):
            continue
        start, end = record.bus(0, "I", buses), record.bus(1, "J", buses)
        x_pu = record.number(3, "X", 0.0)
        for place in range(4, 16):  # a record with fewer ratings has its name here, and no STAT
            record.number(place, f"RATE{place - 3}", 0.0)
        if record.code(16, "STAT", range(3), 1):  # 2 is stuck closed
            if abs(x_pu) <= _TOKEN_X_PU:
                yield Branch(start, end, 0.0)
            else:
                yield Branch(start, end, x_pu, 1.0, 0.0, *record.ratings(4))
