"""What PSS/E dynamics data say of each generator: its kind, its X″d and its inertia."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxdrsc.inputs.psse.records import QUOTES, Record, split_fields
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import Generator


class _Machine(NamedTuple):
    """How many values a model has, and which of them, from 1, are H and X″d."""

    values: int
    inertia: int
    reactance: int | None


_MACHINES = {
    **dict.fromkeys(("GENROU", "GENROE"), _Machine(14, 5, 11)),
    **dict.fromkeys(("GENTPJ1", "GENTPJU1"), _Machine(16, 5, 11)),
    **dict.fromkeys(("GENSAL", "GENSAE"), _Machine(12, 4, 9)),
    "GENCLS": _Machine(2, 1, None),
}
# By the start of a model's name: the kind of unit, and the plant where the name tells it.
_FAMILIES = {
    "REGC": ("gfl", ""),
    "WT3G": ("gfl", "wind"),
    "WT4G": ("gfl", "wind"),
    "PVGU": ("gfl", "solar"),
    "REGFM": ("gfm", ""),
    "CSVGN": ("", "static compensator"),
    "CSTAT": ("", "static compensator"),
}
# Control models that tell what stands behind a converter.
_PLANTS = {"REECB": "solar", "PVEU": "solar", "REECC": "storage", "WTDT": "wind", "WTTQ": "wind"}
_USER_MODEL_HEADER = 10


def with_dynamics(
    generators: Sequence[Generator], name: str, text: str, notes: list[str]
) -> list[Generator]:
    """The generators, with what their records in the .dyr file `name` add."""
    by_machine: dict[tuple[float | None, str], list[Record]] = defaultdict(list)
    for record in _records(name, text):
        bus = abs(record.number(0, "BUS")) if record.is_number(0) else None
        by_machine[bus, record.text(2).upper()].append(record)
    if not by_machine:
        raise StudyError(f"{name}: no records; each has the form BUS 'MODEL' ID values /")

    result, silent, unknown, controls = [], [], [], set()
    for generator in generators:
        label = f"bus {generator.bus} '{generator.machine_id}'"
        records = by_machine.get((generator.bus, generator.machine_id), [])
        models = [record for record in records if _is_generator(record.what)]
        if len(models) > 1:
            raise models[1].error(
                f"{label} already has {models[0].what} on line {models[0].line}; keep one"
            )
        if models:
            controls |= {record.what for record in records} - {models[0].what}
            generator = _described(generator, models[0], records)
        elif records:
            found = ", ".join(f"{record.what} on line {record.line}" for record in records)
            unknown.append(f"{label} ({found})")
        else:
            silent.append(label)
        result.append(generator)

    machines = {(generator.bus, generator.machine_id) for generator in generators}
    strays = [
        f"line {record.line} ({record.what} at bus {record.text(0)} '{record.text(2)}')"
        for key, records in by_machine.items()
        if key not in machines
        for record in records
        if _is_generator(record.what) or record is records[0]
    ]
    findings = {
        "records that match no generator in service are not used": strays,
        "generators with no known generator model keep what the network file says": unknown,
        "generators with no record keep what the network file says": silent,
        "the values of these other models are not used": sorted(controls),
    }
    notes += [f"{name}: {what}: {listed(items)}" for what, items in findings.items() if items]
    return result


def _records(name: str, text: str) -> Iterator[Record]:
    """A record may span lines and ends at a slash, after which the line is a comment."""
    fields: list[str] = []
    start = 0
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith(("@", "//")):
            continue
        more, ended = split_fields(line)
        start = start if fields else number
        fields += filter(None, more)
        if ended and fields:
            yield _record(Record(name, start, "record", fields))
            fields = []
    if fields:
        raise StudyError(
            f"{name}, line {start}: the record that starts here does not end with a slash, so the "
            "file is cut short; export it again, or add the slash"
        )


def _record(record: Record) -> Record:
    """Named for its model. A user's model has its name and six counts before its values."""
    if len(record.fields) < 3 or record.is_number(1) or any(f in QUOTES for f in record.fields):
        shown = " ".join(record.fields)[:60]
        raise record.error(f"`{shown}` is not of the form BUS 'MODEL' ID values /")
    model, fields = record.text(1).upper(), record.fields
    if model == "USRMDL":
        model, fields = record.text(3).upper(), fields[:3] + fields[_USER_MODEL_HEADER:]
    record = replace(record, what=model[:40], fields=fields)
    for place in range(3, len(fields)):
        if _is_generator(inner := record.text(place).upper()):
            raise record.error(f"this record runs on into one of {inner}; end it with a slash")
    return record


def _is_generator(model: str) -> bool:
    return model in _MACHINES or model.startswith(tuple(_FAMILIES))


def _described(generator: Generator, record: Record, all_records: list[Record]) -> Generator:
    if record.what in _MACHINES:
        return _machine(generator, record, _MACHINES[record.what])
    kind, plant = next(item for start, item in _FAMILIES.items() if record.what.startswith(start))
    hints = (p for start, p in _PLANTS.items() for r in all_records if r.what.startswith(start))
    technology = plant or next(hints, generator.technology)
    return replace(generator, kind=kind, technology=technology)


def _machine(generator: Generator, record: Record, model: _Machine) -> Generator:
    if (count := len(record.fields) - 3) != model.values:
        raise record.error(
            f"it has {count} values where {model.values} belong, so H and X″d cannot be found; "
            "restore the missing value or remove the extra one"
        )
    inertia = record.number(2 + model.inertia, "H")
    if inertia < 0:
        raise record.error(f"H is {inertia:g}; it must not be negative")
    # The classical model has no reactance of its own, and runs on the network file's ZX.
    x_pu = record.positive(2 + model.reactance, "X″d") if model.reactance else generator.x_source_pu
    return replace(generator, kind="sg", x_source_pu=x_pu, inertia_s=inertia or None)
