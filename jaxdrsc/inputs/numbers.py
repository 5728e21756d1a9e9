"""Numbers as people type them, without guessing where a separator is ambiguous."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([,. '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks that these cells prove to be decimal: `0,64` proves the comma, `1,500` nothing."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and not _EITHER.fullmatch(cell):
            if _COMMA.fullmatch(cell):
                marks.add(",")
            elif "." in cell and _PLAIN.fullmatch(cell):
                marks.add(".")
            elif (grouped := _GROUPED.fullmatch(cell)) and grouped[3]:
                marks.add(cell[grouped.start(3) - 1])
    return marks


def parse_number(cell: object, column_marks: set[str], table_marks: set[str]) -> float:
    """A finite number, or a ValueError whose text finishes the sentence "'<cell>' ..."."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        value = float(cell)
    else:
        text = str(cell).replace("−", "-")
        scale = 0.01 if text.endswith("%") else 1.0
        value = scale * float(_plain(text.removesuffix("%").strip(), column_marks, table_marks))
    if not math.isfinite(value):
        raise ValueError("is not a finite number")
    return value


def _plain(text: str, column_marks: set[str], table_marks: set[str]) -> str:
    if _EITHER.fullmatch(text):
        mark = text[-4]
        if column_marks != {mark} and (mark == "," or "," in table_marks):
            whole, decimal = text.replace(mark, ""), text.replace(mark, ".")
            raise ValueError(
                f"is ambiguous: it could be {whole} or {float(decimal):g}; write {whole} or {text}0"
            )
        return text.replace(",", ".")
    if _PLAIN.fullmatch(text) or _COMMA.fullmatch(text):
        return text.replace(",", ".")
    if grouped := _GROUPED.fullmatch(text):
        return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
    raise ValueError("is not a number")
