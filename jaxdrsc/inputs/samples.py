"""The table of samples of the parameters."""

import numpy as np

from jaxdrsc.inputs.tables import Table
from jaxdrsc.study import samples
from jaxdrsc.study.errors import Problems, StudyError
from jaxdrsc.study.samples import Samples

_SHOWN = 10


def samples_from_table(table: Table, names: tuple[str, ...]) -> Samples:
    """A column for each measured parameter, in any order, and a row for each sample."""
    texts = {column: [table.text(row, column) for row in table.rows] for column in table.columns}
    ignored = samples.label_columns(texts, names)
    columns = [column for column in table.columns if column not in ignored]
    places = samples.parameter_places(table.name, columns, names)
    problems = Problems()
    values = np.column_stack([_column(table, column, problems) for column in columns])
    problems.raise_any()
    if (place := samples.summary_row([texts[column] for column in ignored], values)) is not None:
        row = list(table.rows)[place]
        raise StudyError(f"{table.name}, row {row}: this sums up the samples; delete the row")
    return samples.checked_samples(table.name, tuple(names[i] for i in places), values, ignored)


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
