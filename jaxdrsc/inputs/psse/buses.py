"""What a .raw file says of each bus for AC power flow: reactive loads, shunts and limits."""

from collections.abc import Mapping

from jaxdrsc.inputs.assembly import Bus
from jaxdrsc.inputs.psse.records import Record
from jaxdrsc.inputs.psse.sections import RawFile


def bus_details(raw: RawFile, base_kv: Mapping[int, float], notes: list[str]) -> dict[int, Bus]:
    mvar, shunt = dict.fromkeys(base_kv, 0.0), dict.fromkeys(base_kv, 0j)
    for record in raw.records("load"):
        mvar[record.bus(0, "I", base_kv)] += _load_mvar(record, raw.version)
    for record in raw.records("fixed shunt"):
        bus = record.bus(0, "I", base_kv)
        shunt[bus] += record.ac_pair(3) if record.ac_number(2, 1) else 0
    for record in raw.records("switched shunt"):
        if (number := record.ac_number(0)) in base_kv:
            shunt[int(number)] += complex(0, _switched_mvar(record, raw.version))
        else:
            notes.append(f"{record.file}, line {record.line}: a shunt on no bus is left out")
    details = {}
    for (bus, kv), record in zip(base_kv.items(), raw.records("bus"), strict=True):
        own = record.ac_pair(4) if raw.version == 30 else 0
        low, high = (record.ac_number(10), record.ac_number(9)) if raw.version >= 33 else (0, 0)
        details[bus] = Bus(mvar[bus], shunt[bus] + own, low, high, kv)
    return details


def _load_mvar(record: Record, version: int) -> float:
    """At nominal voltage. YQ is an admittance, and so is negative for an inductive load."""
    total = record.ac_number(6) + record.ac_number(8) - record.ac_number(10)
    if version >= 34 and record.ac_number(16):
        total -= record.ac_number(15)
    return total if record.ac_number(2, 1) else 0.0


def _switched_mvar(record: Record, version: int) -> float:
    """BINIT. Version 32 adds a method and a status before it, and 35 an identifier and a node."""
    if version < 32:
        return record.ac_number(7)
    status_at, value_at = (4, 11) if version >= 35 else (3, 9)
    return record.ac_number(value_at) if record.ac_number(status_at, 1) else 0.0
