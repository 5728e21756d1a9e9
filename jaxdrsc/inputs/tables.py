"""CSV files, workbooks and DataFrames as one kind of table: named cells and row numbers."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from jaxdrsc.inputs.numbers import decimal_marks, parse_number
from jaxdrsc.inputs.text import read_bytes, read_text
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError

_TITLE_ROWS = 50
_BLANK = {"", "-", "–", "—", "n/a", "na", "null", "none"}
_FLAGS = dict.fromkeys(("true", "yes", "y", "1", "1.0", "1,0", "on"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "0.0", "0,0", "off"), False
)

Grid = Sequence[Sequence[Any]]


def column_key(name: object) -> str:
    """A header or a reference to one, whatever its letter case and spacing."""
    return re.sub(r"[\s_-]+", "_", str(_tidy(name)).casefold())


@dataclass(frozen=True)
class Table:
    """The readers `text`, `number` and `flag` raise ValueError with the column and the cell."""

    name: str
    columns: tuple[str, ...]
    rows: dict[int, dict[str, Any]]

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        return {c: decimal_marks(row[c] for row in self.rows.values()) for c in self.columns}

    @cached_property
    def _table_marks(self) -> set[str]:
        return set().union(*self._marks.values())

    def text(self, row: int, column: str) -> str:
        cell = self.rows[row].get(column, "")
        return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)

    def number(self, row: int, column: str) -> float | None:
        """The cell's number, or None if it is blank or the column is absent."""
        if self.text(row, column).casefold() in _BLANK:
            return None
        cell = self.rows[row][column]
        try:
            return parse_number(cell, self._marks[column], self._table_marks)
        except ValueError as error:
            raise ValueError(f"{column} '{cell}' {error}") from None

    def required(self, row: int, column: str) -> float:
        value = self.number(row, column)
        if value is None:
            raise ValueError(f"{column} is '{self.text(row, column)}'; it needs a number")
        return value

    def flag(self, row: int, column: str) -> bool | None:
        text = self.text(row, column)
        if text.casefold() in _BLANK:
            return None
        if text.casefold() not in _FLAGS:
            raise ValueError(f"{column} '{text}' is not yes/no, true/false or 1/0")
        return _FLAGS[text.casefold()]

    def misspelt(self, known: Collection[str]) -> list[str]:
        """Extra columns are welcome, unless one looks like an optional column that is absent."""
        absent = [name for name in known if name not in self.columns]
        return [
            f"{self.name}: column '{column}' looks like a misspelt '{close[0]}'; rename it"
            for column in self.columns
            if column not in known and (close := get_close_matches(column, absent, 1, 0.85))
        ]


def read_table(
    path: Path, required: Collection[str], notes: list[str], code_page: str | None = None
) -> Table:
    if path.suffix.lower() in (".xls", ".ods"):
        raise StudyError(f"{path.name}: this workbook format is not read; save it as .xlsx or CSV")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _find_table(path.name, _sheets(path), required)
    text = read_text(path, notes, code_page)
    limits.require_at_most(text.count("\n"), limits.TABLE_ROWS, f"{path.name}, rows")

    def split(mark: str, stop: int | None) -> Grid:
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        return list(islice(reader, stop))

    try:
        mark = max(",;\t|", key=lambda mark: _header(split(mark, _TITLE_ROWS), required)[0])
        return _find_table(path.name, [split(mark, None)], required)
    except csv.Error as error:
        raise StudyError(f"{path.name}: not readable as CSV: {error}") from None


def frame_table(name: str, frame: Any, required: Collection[str]) -> Table:
    """A DataFrame as a table. A named index counts as a column."""
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return _find_table(name, [[list(frame.columns), *cells]], required)


def _sheets(path: Path) -> list[Grid]:
    import openpyxl

    data = read_bytes(path)
    try:
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.require_at_most(size, limits.FILE_BYTES, f"{path.name}, unpacked bytes")
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
            for computed in (True, False)
        ]
        return [
            _cells(values, formulas)
            for values, formulas in zip(*(book.worksheets for book in books), strict=True)
        ]
    except StudyError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise StudyError(f"{path.name}: not a readable .xlsx workbook ({error})") from None


def _cells(values: Any, formulas: Any) -> Grid:
    """A formula with no stored result stays text, so that it cannot pass for a blank."""
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    return [
        [
            typed if cell.value is None and cell.data_type == "n" else cell.value
            for cell, typed in zip(*pair, strict=True)
        ]
        for pair in rows
    ]


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    text = unicodedata.normalize("NFC", cell)
    return re.sub("[\u00a0\u202f\u2009]", " ", re.sub("[\u200b\ufeff]", "", text)).strip()


def _header(grid: Grid, required: Collection[str]) -> tuple[int, int]:
    """How many required columns the likeliest header row has, and where it is."""
    scores = [len({*map(column_key, row)} & {*required}) for row in grid[:_TITLE_ROWS]] or [0]
    return max(scores), scores.index(max(scores))


def _find_table(name: str, grids: Iterable[Grid], required: Collection[str]) -> Table:
    ranked = sorted(grids, key=lambda grid: -_header(grid, required)[0])
    grid = ranked[0]
    start = _header(grid, required)[1]
    columns = [column_key(cell) for cell in grid[start]] if grid else []
    if missing := [column for column in required if column not in columns]:
        found = ", ".join(filter(None, columns))[:200] or "nothing"
        raise StudyError(f"{name}: no column {', '.join(missing)}; the header has {found}")
    if len(ranked) > 1 and _header(ranked[1], required)[0] == len(required):
        raise StudyError(f"{name}: two sheets have the columns {', '.join(required)}; keep one")
    if repeats := sorted({c for c in columns if c and columns.count(c) > 1}):
        raise StudyError(f"{name}: column {', '.join(repeats)} appears twice")
    width = max(i for i, column in enumerate(columns) if column) + 1
    rows = {}
    for number, raw in enumerate(grid[start + 1 :], start + 2):
        cells = [_tidy(cell) for cell in raw]
        if any(cell != "" for cell in cells[width:]):
            raise StudyError(
                f"{name}, row {number}: more cells than the header has; "
                "a decimal comma or a name with a comma needs quotes"
            )
        if any(cell != "" for cell in cells):
            cells += [""] * (width - len(cells))
            rows[number] = {c: cell for c, cell in zip(columns, cells, strict=False) if c}
    if not rows:
        raise StudyError(f"{name}: the table has a header and no rows")
    return Table(name, tuple(filter(None, columns)), rows)
