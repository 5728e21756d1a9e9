"""One line of a PSS/E file as fields, with errors that name the line."""

import math
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

from jaxdrsc.study.errors import StudyError

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[,/]|[^\s,/'"]+|['"]""")
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_WORD = re.compile(r"[^\s\d,.+eE-]|[eE](?![+-]?\d)|(?<![\d.])[eE]")
# Between two commas: text without quotes, in which a slash has no blank beside it.
_BARE = re.compile(r"""(?<=,)\s*+((?:[^\s,/'"]++(?:/|\s++(?=[^,/]))?)++)(?<!/)\s*+(?=,)""")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?")
QUOTES = ("'", '"')


def split_fields(text: str, bare_names: bool = False) -> tuple[list[str], bool]:
    """The fields, with their quotes, and whether a slash ends them.

    Commas or blanks separate fields, and two commas in a row leave one at its default. With
    `bare_names`, a name without quotes that stands between two commas is one field.
    """
    fields: list[str] = []
    awaited = True
    has_names = bare_names and _WORD.search(_QUOTED.sub("", text))
    for token in _tokens(text) if has_names else _TOKEN.findall(text):
        if token == "/":
            return fields, True
        if token != ",":
            fields.append(token)
        elif awaited:
            fields.append("")
        awaited = token == ","
    return fields, False


def _tokens(text: str) -> Iterator[str]:
    position = 0
    while found := _TOKEN.search(text, position):
        yield found[0]
        position = found.end()
        bare = _BARE.match(text, position)
        if bare and not _NUMBER.fullmatch(bare[1].replace("/", " ").split()[0]):
            yield bare[1].strip()
            position = bare.end()


@dataclass(frozen=True, slots=True)
class DataLine:
    file: str
    line: int
    what: str
    fields: list[str]

    def error(self, message: str) -> StudyError:
        return StudyError(f"{self.file}, line {self.line} ({self.what}): {message}")

    def field(self, place: int) -> str:
        return self.fields[place] if place < len(self.fields) else ""

    def text(self, place: int, default: str = "") -> str:
        return self.field(place).strip("'\"").strip() or default

    def is_number(self, place: int) -> bool:
        return _NUMBER.fullmatch(self.field(place)) is not None

    def number(self, place: int, name: str, default: float | None = None) -> float:
        field = self.field(place)
        if not field:
            if default is None:
                raise self.error(f"{name}, field {place + 1}, is missing; it needs a number")
            return default
        value = float(field.lower().replace("d", "e")) if self.is_number(place) else math.nan
        if not abs(value) < 1e30:
            raise self.error(
                f"{name}, field {place + 1}, is {field[:40]} and needs a number; mend it, or look "
                "for a missing field, a missing end of section or a wrong version above it"
            )
        return value

    def ac_number(self, place: int, default: float = 0.0) -> float:
        """NaN if it is none, which bars AC power flow and leaves the rest of the file usable."""
        try:
            return self.number(place, "", default)
        except StudyError:
            return math.nan

    def ac_pair(self, place: int) -> complex:
        return complex(self.ac_number(place), self.ac_number(place + 1))

    def ratings(self, place: int) -> list[float]:
        """The first three, which older versions call A, B and C."""
        return [self.number(place + i, "the rating", 0.0) for i in range(3)]

    def positive(self, place: int, name: str, default: float | None = None) -> float:
        value = self.number(place, name, default)
        if value < 1e-30:
            raise self.error(f"{name} is {value:g}; it must be positive")
        return value

    def code(self, place: int, name: str, allowed: range, default: int | None = None) -> int:
        value = self.number(place, name, default)
        if value % 1 or int(value) not in allowed:
            raise self.error(
                f"{name} is {value:g}; it must be a whole number from {allowed[0]} to {allowed[-1]}"
            )
        return int(value)

    def is_leftover(self, bus_count: int, buses: Container[float], notes: list[str]) -> bool:
        """Whether a record that is out of service names a deleted bus, which is then noted."""
        named = (abs(self.number(place, "the bus")) for place in range(bus_count))
        lost = [bus for bus in named if bus not in buses]
        if lost:
            notes.append(
                f"{self.file}, line {self.line}: a record that is out of service names bus "
                f"{lost[0]:.10g}, which the bus data do not have, and is left out"
            )
        return bool(lost)

    def bus(self, place: int, name: str, buses: Container[float]) -> int:
        """A minus sign only marks the metered end."""
        value = abs(self.number(place, name))
        if value not in buses:
            raise self.error(
                f"{name} is bus {value:.10g}, which the bus data do not have; mend the number, "
                "or look for a missing end of section above it"
            )
        return int(value)
