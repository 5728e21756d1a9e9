"""The tables of a pandapower file, and rows whose errors name their place."""

import json
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from jaxdrsc.study.errors import StudyError


@dataclass(frozen=True)
class Element:
    """One row of a table."""

    file: str
    table: str
    index: Any
    cells: dict[str, Any]

    @property
    def place(self) -> str:
        return f"{self.file}, {self.table} {self.index}"

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if default is not None and (value is None or value != value):
            return default
        if not isinstance(value, int | float) or not (abs(value) < 1e300 or default is not None):
            raise StudyError(f"{self.place}: {column} is {str(value)[:40]}; it must be a number")
        return float(value) if abs(value) < 1e300 else math.inf * (1 if value > 0 else -1)

    def positive(self, column: str, default: float | None = None) -> float:
        if not 0 < (value := self.number(column, default)) < math.inf:
            raise StudyError(f"{self.place}: {column} is {value:g}; it must be positive")
        return value

    def text(self, column: str) -> str:
        return value if isinstance(value := self.cells.get(column), str) else ""

    def bus(self, column: str, buses: Collection[int]) -> int:
        """A bus's number is its index plus 1."""
        if (bus := self.number(column) + 1) not in buses:
            raise StudyError(
                f"{self.place}: {column} is {bus - 1:g}, which the table bus lacks; mend it"
            )
        return int(bus)

    @property
    def in_service(self) -> bool:
        return bool(self.number("in_service", 1))


Tables = dict[str, list[Element]]


def table_row(element: Element, tables: Tables, table: str, step_column: str) -> Element:
    """The row of a table of characteristics for the element's present step."""
    wanted = element.number("id_characteristic_table"), element.number(step_column)
    for row in tables.get(table, []):
        if (row.cells.get("id_characteristic"), row.cells.get("step")) == wanted:
            return row
    raise StudyError(
        f"{element.place}: {table} has no row with id_characteristic {wanted[0]:g} and step "
        f"{wanted[1]:g}; add it, or mend {step_column}"
    )


def is_pandapower(text: str) -> bool:
    return "pandapowerNet" in text[:1000] or "pandapowerNet" in text[-1000:]


def read_tables(name: str, text: str) -> tuple[Element, Tables]:
    """The network's own values, and its tables."""
    try:
        net = json.loads(text)["_object"]
        net = json.loads(net) if isinstance(net, str) else net
        tables = {
            key: _elements(name, key, json.loads(value["_object"]))
            for key, value in net.items()
            if isinstance(value, dict)
            and value.get("_class") == "DataFrame"
            and not key.startswith(("res_", "_"))
        }
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise StudyError(
            f"{name}: not a readable pandapower file ({error}); write it again with to_json"
        ) from None
    return Element(name, "net", "", {k: _scalar(net.get(k)) for k in ("sn_mva", "f_hz")}), tables


def _scalar(value: Any) -> Any:
    """A NumPy number is saved as text, inside an object."""
    value = value.get("_object") if isinstance(value, dict) else value
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return value


def _elements(name: str, table: str, frame: dict[str, Any]) -> list[Element]:
    return [
        Element(name, table, index, dict(zip(frame["columns"], row, strict=True)))
        for index, row in zip(frame["index"], frame["data"], strict=True)
    ]
