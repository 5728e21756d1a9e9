"""CSV files, workbooks and DataFrames as one kind of table: named cells and row numbers."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxdrsc.inputs.measures import MEGAWATTS, measure_key, scale_of
from jaxdrsc.inputs.numbers import Percentage, decimal_marks, narrow, parse_number, without_currency
from jaxdrsc.inputs.text import read_text
from jaxdrsc.inputs.workbooks import Sheet, Uncalculated, read_sheets
from jaxdrsc.study import limits
from jaxdrsc.study.errors import Problems, StudyError, listed

_TITLE_ROWS = 50
_BLANK = {"", "-", "–", "—", "n/a", "na", "null", "none"}
FLAGS = dict.fromkeys(("true", "yes", "y", "1", "1.0", "1,0", "on"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "0.0", "0,0", "off"), False
)

_NEVER_CALCULATED = (
    "is not a number or text yet, but a formula that was never calculated; open the workbook in "
    "a spreadsheet program, recalculate it and save it"
)

Grid = Sequence[Sequence[Any]]
# Other names for a column, in order of preference. They count only where its own name is absent.
Aliases = Mapping[str, str]


def column_key(name: object) -> str:
    """A header or a reference to one, whatever its letter case and spacing."""
    return re.sub(r"[\s_-]+", "_", str(_tidy(name)).casefold())


@dataclass(frozen=True)
class Table:
    """The readers `number` and `flag` raise ValueError with the column and the cell.

    `renamed` holds the header of each column that was found by an alias, and `measures` the row
    of units. With `one_decimal_mark`, what one column proves of the mark holds for all.
    """

    name: str
    columns: tuple[str, ...]
    rows: dict[int, dict[str, Any]]
    renamed: Mapping[str, str] = field(default_factory=dict)
    measures: Mapping[str, str] = field(default_factory=dict)
    one_decimal_mark: bool = False

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        if not self._has_commas:  # a point is then decimal, whatever the other cells prove
            return {column: set() for column in self.columns}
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
        marks = self._marks[column] or (self._table_marks if self.one_decimal_mark else set())
        is_price = isinstance(cell, str) and column.endswith("_cost")
        try:
            if isinstance(cell, Uncalculated):
                raise ValueError(_NEVER_CALCULATED)
            bare = without_currency(narrow(cell)) if is_price else cell
            value = parse_number(bare, marks, self._table_marks)
        except ValueError as error:
            raise ValueError(f"{column} '{cell}' {error}") from None
        if column not in self.measures:
            return value
        scale = scale_of(column, self.measures[column])
        is_scaled = isinstance(cell, Percentage) or narrow(str(cell)).endswith("%")
        return value if is_scaled or scale == 1 else float(f"{value * scale:.15g}")

    @cached_property
    def _has_commas(self) -> bool:
        cells = (cell for row in self.rows.values() for cell in row.values())
        return "," in narrow("".join(cell for cell in cells if isinstance(cell, str)))

    def plain_numbers(self, column: str) -> np.ndarray | None:
        """A whole column at once, if all is digits and points that can be read in one way only."""
        cells = [row[column] for row in self.rows.values()]
        if column in self.measures or not (kinds := set(map(type, cells))) <= {str, float}:
            return None
        if str in kinds and (
            self._has_commas or not re.fullmatch(r"[0-9.e-]*", "".join(map(str, cells)))
        ):
            return None
        try:
            values = np.array([float(cell) for cell in cells])
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def required(self, row: int, column: str) -> float:
        value = self.number(row, column)
        if value is None:
            raise ValueError(f"{column} is '{self.text(row, column)}'; it needs a number")
        return value

    def flag(self, row: int, column: str) -> bool | None:
        text = narrow(self.text(row, column))
        if text.casefold() in _BLANK:
            return None
        if text.casefold() not in FLAGS:
            raise ValueError(f"{column} '{text}' is not yes/no, true/false or 1/0")
        return FLAGS[text.casefold()]

    def require_calculated(self, columns: Iterable[str]) -> None:
        """Refuse formulas with no result in these columns, where they could pass for text."""
        problems = Problems()
        for column in columns:
            for row, cells in self.rows.items():
                if isinstance(cell := cells.get(column), Uncalculated):
                    problems.append(
                        f"{self.name}, row {row}: {column} '{cell}' {_NEVER_CALCULATED}"
                    )
                    break
        problems.raise_any()


def read_table(
    path: Path,
    required: Collection[str],
    notes: list[str],
    code_page: str | None = None,
    aliases: Aliases | None = None,
    some_of: Collection[str] = (),
) -> Table:
    """A table with no `required` column is known by having `some_of` these."""
    wanted = _Wanted(required, aliases or {}, some_of)
    if path.suffix.lower() in (".xls", ".ods"):
        raise StudyError(f"{path.name}: this workbook format is not read; save it as .xlsx or CSV")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _table(path.name, _choose_sheet(path, wanted, notes), wanted, notes)
    text = read_text(path, notes, code_page)
    limits.require_at_most(text.count("\n"), limits.TABLE_ROWS, f"{path.name}, rows")

    def split(mark: str, stop: int | None) -> list[list[str]]:
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        return list(islice(reader, stop))

    try:
        mark = max(",;\t|", key=lambda mark: wanted.header(split(mark, _TITLE_ROWS))[0])
        table = _table(path.name, Sheet(split(mark, None)), wanted, notes)
    except csv.Error as error:
        raise StudyError(f"{path.name}: not readable as CSV: {error}") from None
    return replace(table, one_decimal_mark=mark != ",")


def sheet_tables(
    path: Path, required: Collection[str], notes: list[str], aliases: Aliases
) -> dict[str, Table]:
    """By its title, every sheet of a workbook that has these columns."""
    wanted, sheets = _Wanted(required, aliases), read_sheets(path)
    tables = {
        sheet.title: _table(f"{path.name}, sheet '{sheet.title}'", sheet, wanted, notes)
        for sheet in sheets
        if wanted.header(sheet.cells)[0][0] == len(required)
    }
    if not tables:
        raise StudyError(f"{path.name}: no sheet has the column {listed(required)}")
    if others := [sheet.title for sheet in sheets if sheet.title not in tables]:
        notes.append(
            f"{path.name}: sheets without {listed(required)} are not read: {listed(others)}"
        )
    return tables


def frame_table(
    name: str,
    frame: Any,
    required: Collection[str],
    notes: list[str] | None = None,
    aliases: Aliases | None = None,
) -> Table:
    """A DataFrame as a table. A named index counts as a column."""
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    sheet = Sheet([list(frame.columns), *cells])
    return _table(name, sheet, _Wanted(required, aliases or {}), [] if notes is None else notes)


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str) or isinstance(cell, Uncalculated):
        return "" if cell is None else cell
    if cell.isascii():
        return cell.strip()
    text = unicodedata.normalize("NFC", cell)
    return re.sub("[\u00a0\u202f\u2009]", " ", re.sub("[\u200b\ufeff]", "", text)).strip()


@dataclass(frozen=True)
class _Wanted:
    required: Collection[str]
    aliases: Aliases
    some_of: Collection[str] = ()

    def renamed(self, headers: Collection[str]) -> dict[str, str]:
        """For each column that is there under another name, that name. `p_min (MW)` is one."""
        plain = {re.sub(r"[\W_]+", "_", header).strip("_"): header for header in headers}
        found: dict[str, str] = {}
        for alias, column in self.aliases.items():
            if alias in plain and column not in headers:
                found.setdefault(column, plain[alias])
        return found

    def header(self, grid: Grid) -> tuple[tuple[int, int], int]:
        """The likeliest header row's score and place. Required columns count, then exact names."""
        scores = []
        for row in grid[:_TITLE_ROWS] or [[]]:
            keys, required = set(map(column_key, row)), {*self.required, *self.some_of}
            scores.append((len(required & {*keys, *self.renamed(keys)}), len(required & keys)))
        return max(scores), scores.index(max(scores))


def _choose_sheet(path: Path, wanted: _Wanted, notes: list[str]) -> Sheet:
    scored = [(wanted.header(sheet.cells)[0], sheet) for sheet in read_sheets(path)]
    if not scored:
        raise StudyError(f"{path.name}: the workbook has no sheet of cells")
    best = max(score for score, _ in scored)
    chosen, *rivals = [sheet for score, sheet in scored if score == best]
    names = listed([*wanted.required] or [*wanted.some_of], 20 if wanted.required else 3)
    if rivals and best[0] >= max(len(wanted.required), 1):
        raise StudyError(
            f"{path.name}: two sheets have the columns {names}, "
            f"'{chosen.title}' and '{rivals[0].title}'; keep one"
        )
    notes.append(
        f"{path.name}: the table with {names} was read from sheet "
        f"'{chosen.title}'" + (f", one of {len(scored)}" if len(scored) > 1 else "")
    )
    return chosen


def _table(name: str, sheet: Sheet, wanted: _Wanted, notes: list[str]) -> Table:
    grid = sheet.cells
    start = wanted.header(grid)[1]
    headers = [column_key(cell) for cell in grid[start]] if grid else []
    renamed = wanted.renamed(headers)
    own_name = {header: column for column, header in renamed.items()}
    columns = [own_name.get(header, header) for header in headers]
    missing = [column for column in wanted.required if column not in columns]
    if wanted.some_of and not set(wanted.some_of) & set(columns):
        missing.append(f"for any of {listed([*wanted.some_of], 10)}")
    if missing:
        found = ", ".join(filter(None, headers))[:200] or "nothing"
        where = f" of sheet '{sheet.title}'" if sheet.title else ""
        raise StudyError(f"{name}: no column {', '.join(missing)}; the header{where} has {found}")
    if repeats := sorted(c for c, count in Counter(columns).items() if c and count > 1):
        raise StudyError(f"{name}: column {', '.join(repeats)} appears twice")
    width = max(i for i, column in enumerate(columns) if column) + 1
    if merged := sheet.unmerge(start + 1, width):
        notes.append(f"{name}: the values of {merged} merged range(s) hold for all their cells")
    if renamed:
        pairs = [f"'{header}' as {column}" for column, header in renamed.items()]
        notes.append(f"{name}: read column {', '.join(pairs)}")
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
    measures = _take_measures(name, rows, notes)
    if not rows:
        raise StudyError(f"{name}: the table has a header and no rows")
    return Table(name, tuple(filter(None, columns)), rows, renamed, measures)


def _take_measures(name: str, rows: dict[int, dict[str, Any]], notes: list[str]) -> dict[str, str]:
    """A row of units is the first. Where MW belong it has a unit of power, or it has no data."""
    number, cells = next(iter(rows.items()), (0, {}))
    powers = [measure_key(cell) for column, cell in cells.items() if column.endswith("_mw")]
    labels = [str(cell) for column, cell in cells.items() if column in ("bus", "hour")]
    has_unit = any(key in MEGAWATTS for key in powers) and not any(map(str.isdigit, labels))
    is_bare = powers and not any(powers) and not re.search(r"\d", "".join(labels))
    if not (has_unit or (is_bare and not measure_key(cells.get("name", "")))):
        return {}
    notes.append(f"{name}, row {number}: read as the columns' units of measure")
    return {column: str(cell) for column, cell in rows.pop(number).items() if measure_key(cell)}
