"""Numbers as people type them, without guessing where a separator is ambiguous."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([,. '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
CURRENCY = re.compile(
    r"(?:US|AU|NZ|[ACR])?\$|[£¥€₹₩₽￡￥]|USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|AUD|CAD|NZD|[SND][EOK]K|PLN"
)
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {0x3000: 32, 0x2212: 45}


class Percentage(float):
    """A fraction that a workbook shows with a percent sign."""


def narrow(text: str) -> str:
    """With full-width digits and signs, and the typographic minus, as ASCII."""
    return text if text.isascii() else text.translate(_NARROW)


def without_currency(text: str) -> str:
    """`-$5`, `$-5`, `-5 €` and an accountant's `($5)` all become `-5`."""
    bare, signs = CURRENCY.subn("¤", text)
    found = re.fullmatch(r"(\(?)([+-]?)(?:¤ *(.*)|(.*[^ ]) *¤)", bare.removesuffix(")"))
    if signs != 1 or not found or bool(found[1]) != bare.endswith(")"):
        return text
    return ("-" if found[1] else "") + found[2] + (found[3] or found[4] or "")


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks that these cells prove to be decimal: `0,64` proves the comma, `1,500` nothing."""
    marks = set()
    for cell in {cell for cell in cells if isinstance(cell, str)}:
        cell = without_currency(narrow(cell)).removesuffix("%").strip()
        if not _EITHER.fullmatch(cell):
            if _COMMA.fullmatch(cell):
                marks.add(",")
            elif "." in cell and _PLAIN.fullmatch(cell):
                marks.add(".")
            elif (grouped := _GROUPED.fullmatch(cell)) and grouped[3]:
                marks.add(cell[grouped.start(3) - 1])
    return marks


def likely_thousands(cells: Iterable[str]) -> str | None:
    """A cell such as `1.200`, if all with a dot are like it, and others are in the hundreds."""
    example, has_hundreds = None, False
    for cell in cells:
        if "." in cell and not _EITHER.fullmatch(cell):
            return None
        example = example or (cell if "." in cell else None)
        has_hundreds |= len(cell) == 3 and cell.isdigit()
    return example if has_hundreds else None


def parse_number(cell: object, column_marks: set[str], table_marks: set[str]) -> float:
    """A finite number, or a ValueError whose text finishes the sentence "'<cell>' ..."."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        value = float(cell)
    else:
        text = narrow(str(cell))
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
