"""The sheets of an .xlsx workbook as cells, with what a spreadsheet shows but does not store."""

import io
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxdrsc.inputs.numbers import Percentage
from jaxdrsc.inputs.text import read_bytes
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError


class Uncalculated(str):
    """A formula whose result the workbook does not hold."""


@dataclass(frozen=True)
class Sheet:
    """`merged` holds each range's left, top, right and bottom, counted from 1."""

    cells: list[list[Any]]
    title: str = ""
    merged: tuple[tuple[int, int, int, int], ...] = ()

    def unmerge(self, header: int, width: int) -> int:
        """Give each merged range under the header row its value throughout, and count them."""
        count = 0
        for left, top, right, bottom in self.merged:
            if header < top <= len(self.cells) and left <= min(width, len(self.cells[top - 1])):
                value, last = self.cells[top - 1][left - 1], min(right, width)
                count += value is not None
                for row in self.cells[top - 1 : bottom]:
                    row += [None] * (last - len(row))
                    row[left - 1 : last] = [value] * (last - left + 1)
        return count


def read_sheets(path: Path) -> list[Sheet]:
    import openpyxl

    data = read_bytes(path)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(item.file_size for item in archive.infolist())
        limits.require_at_most(size, limits.FILE_BYTES, f"{path.name}, unpacked bytes")
        # A program that cannot calculate stores 0 for each formula, and asks for this on opening.
        awaits_calculation = any(
            re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read(name))
            for name in archive.namelist()
            if name.endswith("workbook.xml")
        )
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
            for computed in (True, False)
        ]
        return [
            Sheet(_cells(values, formulas, awaits_calculation), values.title, _merged(values))
            for values, formulas in zip(*(book.worksheets for book in books), strict=True)
        ]
    except StudyError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise StudyError(f"{path.name}: not a readable .xlsx workbook ({error})") from None


def _cells(values: Any, formulas: Any, awaits_calculation: bool) -> list[list[Any]]:
    def shown(cell: Any, typed: Any) -> Any:
        if typed.data_type == "f":
            absent = cell.value is None and cell.data_type == "n"
            if absent or (awaits_calculation and not cell.value):
                return Uncalculated(getattr(typed.value, "text", None) or typed.value)
        if isinstance(cell.value, int | float) and "%" in cell.number_format:
            return _as_shown(cell.value, cell.number_format)
        return cell.value

    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    return [[shown(*cells) for cells in zip(*pair, strict=True)] for pair in rows]


def _as_shown(value: float, number_format: str) -> float:
    """A bare % shows a hundred times the value, a quoted one the value itself, and `_%` a blank."""
    parts = re.findall(r'"[^"]*"|\[[^]]*\]|[\\_*].|%', number_format)
    if "%" in parts:
        return Percentage(value)
    is_written = any(part.strip('"\\ ') == "%" for part in parts)
    return Percentage(value / 100) if is_written else value


def _merged(sheet: Any) -> tuple[tuple[int, int, int, int], ...]:
    """openpyxl lists these only for a workbook held whole in memory, so they come from the XML."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        ranges = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source.read())
    return tuple(range_boundaries(text.decode()) for text in ranges)
