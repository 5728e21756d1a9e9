"""What PSS/E dynamics data say of each generator: its kind, its inertia and its machine data."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from jaxdrsc.inputs.labels import INVERTERS, meaning
from jaxdrsc.inputs.psse.records import QUOTES, DataLine, split_fields
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.machines import MACHINE_COLUMNS, machine_faults
from jaxdrsc.study.network import Generator

# The values of each machine model in order, by their columns in the units table. A dash is unused.
_ROUND = "td1_s td2_s tq1_s tq2_s H - xd_pu xq_pu xd1_pu xq1_pu xd2_pu"
_SALIENT = "td1_s td2_s tq2_s H - xd_pu xq_pu xd1_pu xd2_pu xl_pu - -"
_GENERAL = f"{_ROUND} xq2_pu xl_pu - - -"
# GENQEC and GENQEJ start with a flag in PSS/E. In PSLF's order they have 20 values.
_MACHINES = {
    **dict.fromkeys(("GENROU", "GENROE"), (f"{_ROUND} xl_pu - -",)),
    **dict.fromkeys(("GENTPJ", "GENTPJ1", "GENTPJU1"), (_GENERAL,)),
    **dict.fromkeys(
        ("GENQEC", "GENQEC1", "GENQECU", "GENQEJ", "GENQEJU"),
        (f"- {_GENERAL}", f"{_GENERAL} - - - -"),
    ),
    **dict.fromkeys(("GENSAL", "GENSAE"), (_SALIENT,)),
    "GENCLS": ("H -",),
}
# By the start of a model's name: the kind of unit, and the plant where the name tells it.
# An induction machine holds no voltage of its own, and so counts with the followers.
_FAMILIES = {
    **dict.fromkeys(("REGC", "DERA", "DER_A", "CIMTR"), ("gfl", "")),
    **dict.fromkeys(("WT1G", "WT2G", "WT3G", "WT4G"), ("gfl", "wind")),
    **dict.fromkeys(("PVGU", "PVD1"), ("gfl", "solar")),
    **dict.fromkeys(("CBEST", "CSMEST"), ("gfl", "storage")),
    "REGFM": ("gfm", ""),
    **dict.fromkeys(("CSVGN", "CSTAT"), ("", "static compensator")),
}
# Controls and vendors' models that only a converter has, and what they tell of the plant.
# REECB is written for solar plants, but many files use it for wind too.
_PLANTS = {
    **dict.fromkeys(("PVEU", "GEPV", "SMASC", "PANEL", "IRRAD"), "solar"),
    "REECC": "storage",
    **dict.fromkeys(("WTDT", "WTTQ", "WTAR", "WTPT", "WT12", "WT2E", "WT3", "WT4"), "wind"),
    **dict.fromkeys(("GEWT", "VWCOR", "VESTAS", "SWT"), "wind"),
    **dict.fromkeys(("REEC", "REPC"), ""),
}
# A load's model ends in BL, and may share its bus and identifier with a generator.
_LOAD = re.compile(r"USRLOD|LDSHD|.*BL(U?\d)?$")
_CONTROL = re.compile(
    r"IEE|ES[ADS]|EX|SEXS|SCRX|[ADS][CT]\d|PSS|STAB|TGOV|GGOV|HYGOV|GAST|[FV]..[DT]"
)
_USER_MODEL_HEADER = 10
_ORIGIN = "dynamic model"


def with_dynamics(
    generators: Sequence[Generator], name: str, text: str, notes: list[str]
) -> list[Generator]:
    """The generators, with what their records in the .dyr file `name` add."""
    by_machine: dict[tuple[float | None, str], list[DataLine]] = defaultdict(list)
    for record in _records(name, text):
        bus = abs(record.number(0, "BUS")) if record.is_number(0) else None
        by_machine[bus, record.text(2).upper()].append(record)
    if not by_machine:
        raise StudyError(f"{name}: no records; each has the form BUS 'MODEL' ID values /")

    result, silent, unknown, controls = [], [], [], set()
    disordered = []
    for generator in generators:
        label = f"bus {generator.bus} '{generator.machine_id}'"
        records = by_machine.get((generator.bus, generator.machine_id), [])
        records = [record for record in records if not _LOAD.match(record.what)]
        models = [record for record in records if _is_generator(record.what)]
        if len(models) > 1:
            raise models[1].error(
                f"{label} already has {models[0].what} on line {models[0].line}; keep one"
            )
        if models:
            controls |= {record.what for record in records} - {models[0].what}
            generator = _described(generator, models[0], records)
            if models[0].what in _MACHINES and models[0].what != "GENCLS" and not generator.machine:
                disordered.append(f"{label} (line {models[0].line})")
        elif any(record.what.startswith(tuple(_PLANTS)) for record in records):
            generator = _converter(generator, "gfl", "", records)
        elif records:
            names = sorted((r.what for r in records), key=lambda name: bool(_CONTROL.match(name)))
            generator = replace(generator, labels=(names[0], *generator.labels))
            if generator.technology not in INVERTERS:
                generator = replace(generator, doubt=names[0])
            found = ", ".join(f"{record.what} on line {record.line}" for record in records)
            unknown.append(f"{label} ({found})")
        elif generator.in_service:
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
        "records that match no generator are not used": strays,
        "generators with no known generator model give no strength": unknown,
        "generators with no record keep what the network file says": silent,
        "machines whose data are unreadable or out of order give only X″d and H": disordered,
        "the values of these other models are not used": sorted(controls),
    }
    notes += [f"{name}: {what}: {listed(items)}" for what, items in findings.items() if items]
    return result


def _records(name: str, text: str) -> Iterator[DataLine]:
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
            yield _record(DataLine(name, start, "record", fields))
            fields = []
    if fields:
        raise StudyError(
            f"{name}, line {start}: the record that starts here does not end with a slash, so the "
            "file is cut short; export it again, or add the slash"
        )


def _record(record: DataLine) -> DataLine:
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


def _described(generator: Generator, record: DataLine, all_records: list[DataLine]) -> Generator:
    if record.what not in _MACHINES:
        kind, plant = next(v for start, v in _FAMILIES.items() if record.what.startswith(start))
        return _converter(generator, kind, plant, [record, *all_records])
    machine = _machine(generator, record, _MACHINES[record.what])
    # Older cases stand a machine's model in for a wind farm.
    doubt = generator.doubt if meaning(generator.doubt) in INVERTERS else ""
    if generator.technology in INVERTERS:
        doubt = (*generator.labels, record.what)[0]
    controls = (r.what for r in all_records if r.what.startswith(tuple(_PLANTS)))
    doubt = doubt or next(controls, "")
    return replace(machine, labels=(record.what, *generator.labels), origin=_ORIGIN, doubt=doubt)


def _converter(generator: Generator, kind: str, plant: str, records: list[DataLine]) -> Generator:
    hints = (p for start, p in _PLANTS.items() for r in records if p and r.what.startswith(start))
    technology = plant or next(hints, generator.technology.replace("condenser", ""))
    labels = (*dict.fromkeys(record.what for record in records), *generator.labels)
    return replace(
        generator, kind=kind, technology=technology, labels=labels, origin=_ORIGIN, doubt=""
    )


def _machine(generator: Generator, record: DataLine, forms: tuple[str, ...]) -> Generator:
    count = len(record.fields) - 3
    names = next((form for form in forms if len(form.split()) == count), forms[0]).split()
    if count != len(names):
        raise record.error(
            f"it has {count} values where {len(names)} belong, so H and X″d cannot be found; "
            "restore the missing value or remove the extra one"
        )
    places = {name: 3 + place for place, name in enumerate(names) if name != "-"}
    inertia = record.number(places.pop("H"), "H")
    if inertia < 0:
        raise record.error(f"H is {inertia:g}; it must not be negative")
    # The classical model has no reactance of its own, and runs on the network file's ZX.
    x_pu = record.positive(places["xd2_pu"], "X″d") if places else generator.x_source_pu
    machine = replace(generator, kind="sg", x_source_pu=x_pu, x_is_stated=True)
    return replace(machine, inertia_s=inertia or None, machine=_rotor(record, places))


def _rotor(record: DataLine, places: dict[str, int]) -> tuple[tuple[str, float], ...]:
    """The machine's data, or none if they describe no machine."""
    if not places or not all(map(record.is_number, places.values())):
        return ()
    data = {name: record.number(place, name) for name, place in places.items()}
    data.setdefault("xq2_pu", data["xd2_pu"])
    if not data.get("tq1_s"):  # salient poles have no transient circuit on the q axis
        data.pop("tq1_s", None)
        data["xq1_pu"] = data["xq_pu"]
    if min(data.values()) <= 0 or machine_faults(data, data["xd2_pu"]):
        return ()
    return tuple((name, data[name]) for name in MACHINE_COLUMNS if name in data)
