"""A table written out in a case file, with the line of each row."""

import re
from dataclasses import dataclass

import numpy as np

from jaxdrsc.inputs.matpower.arithmetic import Names, evaluate
from jaxdrsc.inputs.matpower.statements import CONTINUED, Statement, count_lines
from jaxdrsc.study.errors import StudyError

# The columns that a table must have, and those that the format gives it.
WIDTHS = {
    "bus": (13, 13),
    "gen": (10, 10),
    "branch": (11, 13),
    "gencost": (4, 4),
    "dcline": (3, 3),
    "dclinecost": (4, 4),
    "switch": (7, 7),
}


@dataclass(frozen=True, eq=False)
class Matrix:
    """Rows that are shorter than the longest are filled with NaN."""

    name: str
    file: str
    values: np.ndarray
    lines: list[int]

    def require(self, good: np.ndarray, column: int, label: str, remedy: str) -> None:
        for row in np.flatnonzero(~good)[:1]:
            raise StudyError(
                f"{self.file}, line {self.lines[row]} (mpc.{self.name}): {label}, column "
                f"{column + 1}, is {self.values[row, column]:.10g}; {remedy}"
            )


def is_written_out(code: str) -> bool:
    return re.fullmatch(r"\[[^][]*\]", code) is not None


def read_matrix(name: str, statement: Statement, names: Names, notes: list[str]) -> Matrix:
    before, _, body = statement.code.partition("[")
    line, rows, lines = statement.line + count_lines(before), [], []
    for text in body[:-1].split("\n"):
        for part in text.split(";"):
            if cells := part.replace(",", " ").split():
                try:
                    rows.append(list(map(float, cells)))
                except ValueError:
                    rows.append([_cell(cell, name, statement, line, names) for cell in cells])
                lines.append(line)
        line += 1 + text.count(CONTINUED)
    widths = np.array([len(row) for row in rows], dtype=int)
    _require_even(name, statement, widths, lines, notes)
    width = max(widths, default=WIDTHS[name][1])
    if width * len(rows) > 10 * widths.sum() + 10**6:
        raise statement.error("this row is far longer than the rest", lines[widths.argmax()])
    values = np.array([row + [np.nan] * (width - len(row)) for row in rows]).reshape(-1, width)
    return Matrix(name, statement.file, values, lines)


def _cell(cell: str, name: str, statement: Statement, line: int, names: Names) -> float:
    try:
        return float(evaluate(cell, names).item())
    except ValueError:
        shown = "a string" if "\x00" in cell else f"'{cell[:40]}'"
        raise statement.error(
            f"mpc.{name} holds {shown}, which is not a number; write each value as one number", line
        ) from None


def _require_even(
    name: str, statement: Statement, widths: np.ndarray, lines: list[int], notes: list[str]
) -> None:
    """A missing value moves the later ones into other columns, and a lost `;` hides a row."""
    if not len(widths):
        return
    (least, full), usual = WIDTHS[name], int(np.bincount(widths).argmax())
    wrong = widths < (least if (widths == usual).all() else full)
    if name != "gencost":
        wrong |= widths >= usual + max(full, usual - full)
    for row in np.flatnonzero(wrong)[:1]:
        raise statement.error(
            f"this row of mpc.{name} has {widths[row]} values where {max(usual, full)} belong; "
            "restore the missing value or the `;` between two rows",
            lines[row],
        )
    if name != "gencost" and len(odd := np.flatnonzero(widths != usual)):
        notes.append(
            f"{statement.file}, line {lines[odd[0]]}: this row of mpc.{name} has {widths[odd[0]]} "
            f"values and most have {usual}; check that none is in the wrong column"
        )
