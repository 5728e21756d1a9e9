"""What a .raw file says of each bus: its loads, shunts and limits."""

from jaxdrsc.inputs.assembly import LARGEST_BUS, MOST_STEPS, Bus, stepped
from jaxdrsc.inputs.psse.records import DataLine
from jaxdrsc.inputs.psse.sections import RawFile
from jaxdrsc.study.network import Control

_ISOLATED = 4
_CONTINUOUS = 2


def read_buses(raw: RawFile, notes: list[str]) -> dict[int, Bus]:
    records: dict[int, DataLine] = {}
    for record in raw.records("bus"):
        bus = record.code(0, "the bus number", range(1, LARGEST_BUS + 1))
        if records.setdefault(bus, record) is not record:
            raise record.error(
                f"bus {bus} appears twice; remove one, or restore the 0 that ends the bus data"
            )
    load, shunt = dict.fromkeys(records, 0j), dict.fromkeys(records, 0j)
    for record in raw.records("load"):
        if record.ac_number(2, 1) == 0 and record.is_leftover(1, records, notes):
            continue
        load[record.bus(0, "I", records)] += _load_mva(record, raw.version)
    for record in raw.records("fixed shunt"):
        if record.ac_number(2, 1) == 0 and record.is_leftover(1, records, notes):
            continue
        bus = record.bus(0, "I", records)
        shunt[bus] += record.ac_pair(3) if record.ac_number(2, 1) else 0
    banks: dict[int, tuple[Control, ...]] = dict.fromkeys(records, ())
    for record in raw.records("switched shunt"):
        if (number := record.ac_number(0)) in records:
            banks[int(number)] += (bank := _bank(record, raw.version),)
            shunt[int(number)] += complex(0, bank.now)
        else:
            notes.append(f"{record.file}, line {record.line}: a shunt on no bus is left out")
    buses = {}
    for bus, record in records.items():
        kv, kind = record.number(2, "BASKV", 0.0), abs(record.code(3, "IDE", range(-2, 5), 1))
        own = record.ac_pair(4) if raw.version == 30 else 0
        low, high = (record.ac_number(10), record.ac_number(9)) if raw.version >= 33 else (0, 0)
        buses[bus] = Bus(load[bus], shunt[bus] + own, low, high, kv, kind == _ISOLATED, banks[bus])
    return buses


def _load_mva(record: DataLine, version: int) -> complex:
    """At nominal voltage, less any distributed generation. YQ is negative for an inductive load."""
    mw = record.number(5, "PL", 0.0) + record.number(7, "IP", 0.0) + record.number(9, "YP", 0.0)
    mvar = record.ac_number(6) + record.ac_number(8) - record.ac_number(10)
    if version >= 34 and record.number(16, "DGENF", 0.0):
        mw, mvar = mw - record.number(14, "DGENP", 0.0), mvar - record.ac_number(15)
    return complex(mw, mvar) if record.code(2, "STATUS", range(2), 1) else 0j


def switched_places(version: int) -> tuple[int, int | None, int]:
    """Of MODSW, STAT and BINIT. Version 32 adds a method and STAT, and 35 an ID and a node."""
    return (1, None, 7) if version < 32 else (1, 3, 9) if version < 35 else (2, 4, 11)


def _bank(record: DataLine, version: int) -> Control:
    """Reactors come on in the order of their blocks, and so do capacitors.

    From version 35 each block has a status before its count of steps and their size.
    """
    mode_at, status_at, value_at = switched_places(version)
    if status_at and not record.ac_number(status_at, 1):
        return Control(0.0, (0.0,))
    now, steps, width = record.ac_number(value_at), [0.0], 2 + (version >= 35)
    for end in range(value_at + width, len(record.fields), width):
        count, size = record.ac_number(end - 1), record.ac_number(end)
        if not (0 < count <= MOST_STEPS and size):
            break
        if width == 2 or record.ac_number(end - 2, 1):
            last = max(steps) if size > 0 else min(steps)
            steps += [last + size * step for step in range(1, int(count) + 1)]
    mode, has_blocks = record.ac_number(mode_at, 1), len(steps) > 1
    bank = stepped(now, steps if has_blocks else (0.0, now), has_blocks and mode != 0, record.line)
    return bank._replace(is_smooth=mode == _CONTINUOUS or not has_blocks)
