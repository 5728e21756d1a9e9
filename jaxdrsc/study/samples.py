"""A table of measured values of some or all of the parameters."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from jaxdrsc.study.errors import Problems, StudyError, expected

# The audit takes a count as beyond doubt if the allowed rate gives it with less than this chance.
CHANCE = 2e-4
FROM_PYTHON = "a table from Python"
_LABELS = ("sample", "id", "index", "row", "draw", "date", "time", "timestamp", "hour", "note")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median|std|stdev|min|max):?", re.I)


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` has a row for each sample. `ignored` names the columns that only label rows."""

    name: str
    columns: tuple[str, ...]
    values: np.ndarray
    ignored: tuple[str, ...] = ()

    def places(self, names: Sequence[str]) -> np.ndarray:
        return np.array(parameter_places(self.name, self.columns, names))


def name_key(name: object) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())


def label_columns(texts: Mapping[str, Sequence[str]], names: Sequence[str]) -> tuple[str, ...]:
    """The columns with a label's name, and those in which no cell starts as a number does."""
    keys = set(map(name_key, names))
    return tuple(
        column
        for column, cells in texts.items()
        if name_key(column) not in keys
        and (name_key(column) in _LABELS or not any(re.match(r"[-+.,]?\d", c) for c in cells))
    )


def summary_row(labels: Sequence[Sequence[str]], values: np.ndarray) -> int | None:
    """A spreadsheet's row of totals or of means would pass for one more sample."""
    rows = [row for cells in labels for row, text in enumerate(cells) if _SUMMARY.fullmatch(text)]
    if len(values) > 3 and np.allclose(values[-1], values[:-1].sum(axis=0), rtol=1e-2, atol=0):
        rows.append(len(values) - 1)
    return min(rows, default=None)


def parameter_places(table: str, columns: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where in p each column stands. A misspelt one would leave its parameter unmeasured."""
    keys, problems = [name_key(name) for name in names], Problems()
    for column in columns:
        if (count := keys.count(name_key(column))) > 1:
            problems.append(f"{table}: column '{column}' could be any of {count} parameters")
        elif not count:
            close = get_close_matches(name_key(column), keys, n=1, cutoff=0.6)
            hint = expected(names[keys.index(close[0])] if close else column, names)
            problems.append(f"{table}: column '{column}' is not an uncertain parameter; {hint}")
    problems.raise_any()
    places = [keys.index(name_key(column)) for column in columns]
    if repeated := [names[i] for i in places if places.count(i) > 1]:
        raise StudyError(f"{table}: {repeated[0]} has two columns")
    return places


def as_samples(given: Any, names: Sequence[str]) -> Samples:
    """From a DataFrame, a mapping of names to values, or rows that hold all of p in order."""
    if isinstance(given, Samples):
        return given
    if hasattr(given, "items"):
        pairs = [(str(name), cells) for name, cells in given.items()]
    else:
        rows = _numbers(given, "the table")
        if rows.ndim != 2 or rows.shape[1] != len(names):
            raise StudyError(
                f"uncertainty.samples has shape {rows.shape}; without column names it needs a "
                f"row for each sample and {len(names)} columns, in the order of uncertainty.names"
            )
        pairs = list(zip(names, rows.T, strict=True))
    texts = {name: list(map(str, np.ravel(cells))) for name, cells in pairs}
    ignored = label_columns(texts, names)
    columns = tuple(name for name, _ in pairs if name not in ignored)
    parameter_places("uncertainty.samples", columns, names)
    values = [_numbers(cells, f"column '{name}'") for name, cells in pairs if name in columns]
    if len({part.shape for part in values}) != 1 or values[0].ndim != 1:
        raise StudyError("uncertainty.samples needs columns of parameters, all of one length")
    table, labels = np.column_stack(values), [texts[name] for name in ignored]
    if (row := summary_row([*labels, list(map(str, _row_names(given)))], table)) is not None:
        raise StudyError(f"uncertainty.samples, row {row + 1}: this sums up the samples; drop it")
    return checked_samples(FROM_PYTHON, columns, table, ignored)


def _row_names(given: Any) -> Any:
    return given.index if hasattr(given, "columns") else ()


def checked_samples(
    name: str, columns: tuple[str, ...], values: np.ndarray, ignored: tuple[str, ...]
) -> Samples:
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise StudyError(
            f"{name}: sample {row + 1} of {columns[column]} is {values[row, column]}; every "
            "sample needs a number in every column"
        )
    if len(values) <= len(columns):
        raise StudyError(
            f"{name} has {len(values)} sample(s) of {len(columns)} parameter(s); it needs more "
            "samples than parameters, or some combinations of them would seem to be certain"
        )
    values.flags.writeable = False
    return Samples(name, columns, values, ignored)


def least_draws(confidence: float) -> int:
    """Fewer than this cannot show the confidence, even if none of them fails."""
    return math.ceil(math.log(CHANCE) / math.log(confidence))


def _numbers(cells: Any, what: str) -> np.ndarray:
    try:
        if np.asarray(cells).dtype.kind in "bcmM":
            raise TypeError
        return np.array(cells, dtype=float)
    except (TypeError, ValueError):
        raise StudyError(f"uncertainty.samples: {what} must hold numbers only") from None
