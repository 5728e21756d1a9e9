"""Find the layout's folder, and read its tables."""

import math
from importlib.resources import files
from pathlib import Path

from jaxdrsc.inputs.cgmes.files import is_cgmes_folder
from jaxdrsc.inputs.tables import Table, column_key, read_table
from jaxdrsc.inputs.text import read_text
from jaxdrsc.study.errors import StudyError

NAME = "rts-gmlc"
_PACKAGE = "dispatches_data.packages.rts_gmlc"


class Entry:
    """One row of a table. Columns go by the layout's headers, and errors name the place."""

    def __init__(self, table: Table, row: int) -> None:
        self._table, self._row = table, row
        self.place = f"{table.name}, row {row}"

    def has(self, header: str) -> bool:
        return column_key(header) in self._table.columns

    def text(self, header: str) -> str:
        return self._table.text(self._row, column_key(header))

    def number(self, header: str, default: float | None = None) -> float:
        """Without a default, the cell must hold a number."""
        if default is None and not self.has(header):
            raise StudyError(f"{self._table.name}: no column '{header}'; add it")
        try:
            if default is None:
                return self._table.required(self._row, column_key(header))
            value = self._table.number(self._row, column_key(header))
        except ValueError as error:
            raise StudyError(f"{self.place}: {error}") from None
        return default if value is None else value

    def whole(self, header: str) -> int:
        if (value := self.number(header)) != math.floor(value):
            raise StudyError(f"{self.place}: {header} is {value:g}; it must be a whole number")
        return int(value)


def is_rts_layout(source: str) -> bool:
    if Path(source).is_dir():
        return not is_cgmes_folder(Path(source))
    return source.strip().lower() == NAME and not Path(source).exists()


def source_folder(source: str) -> Path:
    """The folder that holds gen.csv. A folder of one's own comes before the installed data."""
    for inner in ("", "SourceData", "RTS_Data/SourceData"):
        if Path(source, inner, "gen.csv").is_file():
            return Path(source, inner)
    if source.strip().lower() != NAME:
        raise StudyError(
            f"{source}: this folder has no gen.csv and no SourceData/gen.csv; give a folder in "
            "the layout of RTS-GMLC, a folder of CGMES files, or a network file"
        )
    try:
        return Path(str(files(_PACKAGE)), "SourceData")
    except ModuleNotFoundError:
        raise StudyError(
            f"{NAME} needs its data: install the extra jaxdrsc[data], or give a folder that has it"
        ) from None


def has_rows(path: Path) -> bool:
    """False for an optional table that is absent, empty or only a header."""
    lines = read_text(path, []).splitlines() if path.exists() else []
    return sum(bool(line.strip(" ,;\t")) for line in lines) > 1


def read_entries(path: Path, headers: tuple[str, ...], notes: list[str]) -> list[Entry]:
    table = read_table(path, [column_key(header) for header in headers], notes)
    return [Entry(table, row) for row in table.rows]
