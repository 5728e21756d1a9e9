"""Change fields of a .raw file and add records to it, and leave every other character alone."""

import codecs
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress

from jaxdrsc.inputs.psse.records import DataLine, split_fields
from jaxdrsc.inputs.psse.sections import RawFile, split_sections
from jaxdrsc.results.export.snapshot import fields
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import SourceFile

_SEPARATOR = re.compile(r"\s*,?")
_EARLIER_MARK = re.compile(r" (/ )?Hour \d+ of the case \S+ solved by jaxdrsc$")
# The generators are the fifth section at the latest.
_FIRST_SECTIONS = 5


class RawEdits:
    """The lines of a file. They keep their numbers, because new records wait until the end."""

    def __init__(self, raw: RawFile, text: str) -> None:
        self._raw, self._lines = raw, text.split("\n")
        self._read = list(self._lines)
        self._values: dict[int, dict[int, float]] = defaultdict(dict)
        self._defaults: dict[int, Sequence[object]] = defaultdict(tuple)
        self._added: dict[int, list[str]] = defaultdict(list)

    def change(
        self, record: DataLine, values: Mapping[int, float], defaults: Sequence[object] = ()
    ) -> None:
        """Set a record's fields by their place. A short record grows by its `defaults`."""
        line, count = self._read[record.line - 1], len(record.fields)
        values = self._values[record.line] = {**self._values[record.line], **values}
        defaults = self._defaults[record.line] = max(self._defaults[record.line], defaults, key=len)
        spans = _spans(line, record.fields)
        between = "," if count == 1 or "," in line[spans[0][1] : spans[1][0]] else " "
        more = [values.get(i, defaults[i]) for i in range(count, max(values, default=0) + 1)]
        if more:
            end = spans[-1][1]
            line = line[:end] + between + fields(*more, between=between) + line[end:]
        for place in sorted((i for i in values if i < count), reverse=True):
            if record.ac_number(place, float("nan")) != values[place]:
                start, end = spans[place]
                line = line[:start] + fields(values[place], between="") + line[end:]
        self._lines[record.line - 1] = line

    def add(self, section: str, record: str) -> None:
        items = self._raw.sections[section]
        self._added[items[-1][-1].line if items else self._start(section, record)].append(record)

    def _start(self, section: str, record: str) -> int:
        """The line after which an empty section starts, as the reader itself would have it."""
        lines = self._lines
        ends = [i for i, line in enumerate(lines) if split_fields(line)[0][:1] == ["0"]]
        after_buses = [i for i in ends if i >= self._raw.records("bus")[-1].line]
        for end in after_buses[:_FIRST_SECTIONS]:
            with suppress(StudyError):
                trial = "\n".join([*lines[:end], record, *lines[end:]])
                if split_sections("", trial, []).sections[section]:
                    return end
        raise StudyError(
            f"the network's file has no section of {section} data to add a record to; "
            "add an empty one, or export as .m"
        )

    def text(self, hour: int, case: str) -> str:
        """The mark of an export joins the first record's comment, so that the titles stay."""
        lines = list(self._lines)
        for place, line in enumerate(lines):
            if (first := split_fields(line)[0]) and not first[0].startswith("@"):
                line = _EARLIER_MARK.sub("", line)
                slash = "" if split_fields(line)[1] else " /"
                lines[place] = f"{line}{slash} Hour {hour} of the case {case} solved by jaxdrsc"
                break
        numbered = enumerate(lines, 1)
        return "\n".join(new for i, line in numbered for new in (line, *self._added.get(i, ())))


def _spans(line: str, texts: Sequence[str]) -> list[tuple[int, int]]:
    """Where each field starts and ends. An empty one stands right after the comma before it."""
    spans, position = [], 0
    for text in texts:
        start = line.index(text, position)
        spans.append((start, start + len(text)))
        separator = _SEPARATOR.match(line, start + len(text))
        assert separator is not None
        position = separator.end()
    return spans


def encoded_like(source: SourceFile, text: str, notes: list[str]) -> bytes:
    """With the encoding and the line ends of the user's file."""
    text = text.replace("\n", "\r\n") if b"\r\n" in source.data else text
    if source.data.startswith(codecs.BOM_UTF8):
        return text.encode("utf-8-sig")
    if b"\0" not in source.data.rstrip(b"\0"):
        for encoding in ("utf-8", source.code_page or "cp1252"):
            with suppress(UnicodeDecodeError):
                source.data.decode(encoding)
                # Only a unit's name in a comment can be outside the code page.
                return text.encode(encoding, "backslashreplace")
    notes.append("the network's file is in UTF-16 or UTF-32, and the export is in UTF-8")
    return text.encode()
