"""A .raw file cut into its sections, with checks that none was lost or cut short.

A section is known by its place. The comments on terminators, where there are any, are checked
against that place, and may skip sections that a writer left out.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from jaxdrsc.inputs.psse.records import QUOTES, DataLine, split_fields
from jaxdrsc.study.errors import StudyError

VERSIONS = range(30, 36)
_SAVE_AGAIN = "open it in PSS/E or another tool and save it as version 33, 34 or 35"
# In the order of version 35: the words that name a section in a comment, and its first version.
_SECTIONS = {
    "system-wide": ("system wide", 34),
    "bus": ("bus", 30),
    "load": ("load", 30),
    "fixed shunt": ("fixed (?:bus )?shunt", 31),
    "generator": ("generator", 30),
    "branch": ("(?:non ?transformer )?branch", 30),
    "switching device": ("(?:system )?switching device", 34),
    "transformer": ("transformer(?! impedance)", 30),
    "area": ("area", 30),
    "two-terminal DC": ("(?:two|2) terminal", 30),
    "VSC DC": ("vsc|voltage source", 30),
    "impedance correction": ("(?:transformer )?impedance corr", 30),
    "multi-terminal DC": ("multi ?terminal", 30),
    "multi-section line": ("multi ?section", 30),
    "zone": ("zone", 30),
    "inter-area transfer": ("inter ?area", 30),
    "owner": ("owner", 30),
    "FACTS": ("facts", 30),
    "switched shunt": ("switched shunt", 30),
    "GNE": ("gne", 31),
    "induction machine": ("induction", 31),
    "substation": ("substation", 34),
}
# Sections that are not used must still look like themselves, or they could hide a lost one.
_MOST_FIELDS = {"fixed shunt": 5, "area": 5, "zone": 2, "inter-area transfer": 4, "owner": 2}

Item = list[DataLine]


@dataclass(frozen=True)
class RawFile:
    """`sections` holds each section's items. An item is the one or more lines of one device."""

    version: int
    base_mva: float
    sections: dict[str, list[Item]]
    frequency_hz: float | None = None

    def records(self, section: str) -> list[DataLine]:
        return [item[0] for item in self.sections[section]]


class _Lines:
    """The data lines of a file, one at a time."""

    def __init__(self, file: str, lines: list[str], start: int) -> None:
        self.file, self.lines, self.read = file, lines, start

    def take(self, what: str) -> DataLine | None:
        while self.read < len(self.lines):
            text = self.lines[self.read]
            self.read += 1
            fields, _ = split_fields(text, bare_names=not text.lstrip().startswith("Q"))
            if fields and not fields[0].startswith("@"):
                return DataLine(self.file, self.read, what, fields)
        return None

    def peek(self) -> DataLine | None:
        start, record = self.read, self.take("")
        self.read = start
        return record

    def continuation(self, first: DataLine) -> DataLine:
        record = self.take(first.what)
        bare = record and record.fields == ["0"] and first.what != "GNE data"
        if record is None or bare or _is_quit(record) or self.named("end of", record):
            raise first.error(
                "the record that starts here lacks some of its lines; the file is cut short or "
                "a line was lost, so export it again"
            )
        return record

    def named(self, verb: str, record: DataLine) -> str | None:
        """The section that a terminator's comment says it ends or begins."""
        if record.fields[0] != "0":
            return None
        comment = re.sub(r"[\s_-]+", " ", self.lines[record.line - 1].lower())
        found = re.search(rf"\b{verb} (?:of )?([a-z2 ]{{1,60}}? (?:data|tables))", comment)
        if not found:
            return None
        return next((s for s, (words, _) in _SECTIONS.items() if re.match(words, found[1])), None)


def split_sections(file: str, text: str, notes: list[str]) -> RawFile:
    lines = _Lines(file, text.split("\n"), 0)
    header = lines.take("case identification")
    if header is None or not header.is_number(0):
        raise StudyError(
            f"{file}, line {header.line if header else 1}: a PSS/E .raw file starts with a line "
            "such as `0, 100.0, 33`, for the change code, the MVA base and the version"
        )
    lines.read += 2  # the title, whatever it holds
    version = _version(header, lines, notes)
    if header.code(0, "IC", range(2)):
        notes.append(f"{file}: IC = 1 marks changes to another case, but it is read as a whole one")
    base_mva = header.positive(1, "SBASE", 100.0)
    hertz = header.ac_number(5)
    return RawFile(
        version, base_mva, _sections(lines, version, notes), hertz if hertz > 0 else None
    )


def _version(header: DataLine, lines: _Lines, notes: list[str]) -> int:
    """Before version 31 the first line has no field for it."""
    first = lines.peek()
    comment = re.search(r"PSS\S{0,4}E\W{0,2}(\d\d)", lines.lines[header.line - 1], re.I)
    if header.field(2) and header.number(2, "REV"):
        version = header.code(2, "REV", range(1, 100))
    elif first and first.is_number(1) and first.field(9).startswith(QUOTES):
        raise header.error(
            f"its bus records are those of version 26 or older, which is too old; {_SAVE_AGAIN}"
        )
    elif comment:
        version = int(comment[1])
    else:
        has_shunts = any("FIXED SHUNT DATA" in line.upper() for line in lines.lines)
        version = 30 if first and len(first.fields) == 11 and not has_shunts else 33
        notes.append(f"{header.file} names no version, and is read as PSS/E version {version}")
    if version not in VERSIONS:
        age = "old" if version < VERSIONS[0] else "new"
        raise header.error(f"version {version} is too {age}, as 30 to 35 are read; {_SAVE_AGAIN}")
    return version


def _order(version: int) -> list[str]:
    order = [name for name, (_, since) in _SECTIONS.items() if since <= version]
    if version == 30:
        order.insert(order.index("impedance correction"), order.pop())
    return order


def _sections(lines: _Lines, version: int, notes: list[str]) -> dict[str, list[Item]]:
    order, first = _order(version), lines.peek()
    sections: dict[str, list[Item]] = defaultdict(list)
    has_buses_first = first is not None and first.is_number(0) and not _is_end(first)
    section: str | None = "bus" if has_buses_first else order[0]
    ended: list[str] = []
    while (record := lines.take(f"{section or 'surplus'} data")) and not _is_quit(record):
        if section == "substation":
            # It is last, and nests terminators of its own.
            sections[section] += [] if _is_end(record) else [[record]]
        elif not _is_end(record):
            if section is None:
                raise record.error("a record follows the last section; remove the stray 0 above it")
            sections[section].append(_item(section, record, lines, version))
        elif section:
            section = _checked_name(section, record, lines, sections)
            ended.append(section)
            section = _following(section, record, lines, order, sections)
    if record is None:
        _require_whole(lines, section, ended, sections, notes)
    elif (after := lines.take("surplus data")) and not _is_end(after) and not _is_quit(after):
        notes.append(
            f"{lines.file}: Q on line {record.line} ends the data; what follows is not read"
        )
    return sections


def _is_end(record: DataLine) -> bool:
    return record.is_number(0) and not record.number(0, "the first field")


def _is_quit(record: DataLine) -> bool:
    return record.fields[0] in ("Q", "q")


def _checked_name(
    section: str, end: DataLine, lines: _Lines, sections: dict[str, list[Item]]
) -> str:
    named = lines.named("end of", end) or section
    if named != section and sections[section]:
        raise end.error(
            f"this ends the {named} data, but the {len(sections[section])} record(s) from line "
            f"{sections[section][0][0].line} stand where the {section} data belong; restore the "
            "line of 0 that ends each section, or mend the version on the first line"
        )
    return named


def _following(
    section: str, end: DataLine, lines: _Lines, order: list[str], sections: dict[str, list[Item]]
) -> str | None:
    everything = order if section in order else list(_SECTIONS)
    later = [name for name in everything[everything.index(section) + 1 :] if name in order]
    following = lines.named("begin", end) or next(iter(later), None)
    if following == "switching device" and (record := lines.peek()):
        # Some writers leave this section out. A transformer has its quoted circuit one field later.
        return "transformer" if record.field(3).startswith(QUOTES) else following
    if following and sections[following]:
        raise end.error(f"the {following} data begin a second time; keep one such section")
    return following


def _item(section: str, first: DataLine, lines: _Lines, version: int) -> Item:
    if any(field in QUOTES for field in first.fields) and section not in ("area", "zone", "owner"):
        raise first.error("a quote is not closed; close it, or take it out of the name")
    if section == "system-wide" and first.is_number(0):
        raise first.error("a record stands among the settings; end them with a line of 0")
    most = _MOST_FIELDS.get(section)
    if most and any(first.is_number(place) for place in range(most + 1, len(first.fields))):
        raise first.error(
            f"this record has {len(first.fields)} fields, where {most} belong; a line of 0 that "
            "ends a section is missing or doubled above it, or the first line's version is wrong"
        )
    if section == "impedance correction" and version >= 34:
        return list(_table_lines(first, lines))
    return [first, *(lines.continuation(first) for _ in range(_further_lines(section, first)))]


def _further_lines(section: str, first: DataLine) -> int:
    count = range(10_000)
    if section == "transformer":
        return 4 if first.number(2, "K", 0) else 3
    if section == "multi-terminal DC":
        names = ("NCONV", "NDCBS", "NDCLN")
        return sum(first.code(place, name, count) for place, name in enumerate(names, 1))
    if section == "GNE":
        names, start = ("NREAL", "NINTG", "NCHAR"), 3 + first.code(2, "NTERM", count, 1)
        sizes = (first.code(place, name, count, 0) for place, name in enumerate(names, start))
        return 1 + sum(math.ceil(size / 10) for size in sizes)
    return 2 if section in ("two-terminal DC", "VSC DC") else 0


def _table_lines(first: DataLine, lines: _Lines) -> Iterator[DataLine]:
    """Six points fill a line, and the table goes on until a point of zeros."""
    record, start = first, 1
    yield record
    while len(record.fields) - start == 18 and record.number(start + 16, "Re(F)", 0):
        following = lines.peek()
        if following is None or len(following.fields) % 3 or not following.is_number(1):
            return
        record, start = lines.continuation(first), 0
        yield record


def _require_whole(
    lines: _Lines,
    section: str | None,
    ended: list[str],
    sections: dict[str, list[Item]],
    notes: list[str],
) -> None:
    """Without a Q, only the last sections show that the file is complete."""
    if section in (None, "substation"):
        return
    place = f"{lines.file}, line {min(lines.read, len(lines.lines))}"
    if sections[section] or "transformer" not in ended:
        raise StudyError(
            f"{place}: the file ends in the {section} data, so it is cut short; export it again, "
            "or end it with a line `Q` if it is whole"
        )
    if "FACTS" not in ended:
        notes.append(
            f"{place}: the file ends before the {section} data with no Q; is it cut short?"
        )
