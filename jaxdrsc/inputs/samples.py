"""The table of samples of the parameters."""

import re

import numpy as np

from jaxdrsc.inputs.tables import Table
from jaxdrsc.study.errors import Problems, StudyError
from jaxdrsc.study.samples import (
    Samples,
    checked_samples,
    label_columns,
    name_key,
    parameter_places,
)

_SHOWN = 10
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median|std|stdev|min|max):?", re.I)


def samples_from_table(table: Table, names: tuple[str, ...]) -> Samples:
    """A column for each measured parameter, in any order, and a row for each sample."""
    keys, labels = set(map(name_key, names)), label_columns(table.columns, names)
    ignored = tuple(
        c for c in table.columns if c in labels or not (c in keys or _has_digits(table, c))
    )
    columns = [column for column in table.columns if column not in ignored]
    places = parameter_places(table.name, columns, names)
    problems = Problems()
    values = np.column_stack([_column(table, column, problems) for column in columns])
    problems.raise_any()
    _refuse_summaries(table, ignored, values)
    return checked_samples(table.name, tuple(names[i] for i in places), values, ignored)


def _has_digits(table: Table, column: str) -> bool:
    """Whether any cell starts as a number does, so that the column could be a misspelt one."""
    return any(re.match(r"[-+.,]?\d", table.text(row, column)) for row in table.rows)


def _refuse_summaries(table: Table, labels: tuple[str, ...], values: np.ndarray) -> None:
    """A spreadsheet's row of totals or of means would pass for one more sample."""
    rows = [r for r in table.rows for c in labels if _SUMMARY.fullmatch(table.text(r, c))]
    if len(values) > 3 and np.allclose(values[-1], values[:-1].sum(axis=0), rtol=1e-2, atol=0):
        rows.append(max(table.rows))
    if rows:
        raise StudyError(f"{table.name}, row {rows[0]}: this sums up the samples; delete the row")


def _column(table: Table, column: str, problems: Problems) -> np.ndarray:
    """A file can only hold reactances, since a user's own parameters come later, from Python."""
    values = table.plain_numbers(column)
    if values is not None and (values > 0).all():
        return values
    values = np.ones(len(table.rows))
    for place, row in enumerate(table.rows):
        try:
            values[place] = table.required(row, column)
            if values[place] <= 0:
                raise ValueError(f"{column} is {values[place]:g}; a reactance must be positive")
        except ValueError as error:
            if len(problems) < _SHOWN:
                problems.append(f"{table.name}, row {row}: {error}")
    return values
