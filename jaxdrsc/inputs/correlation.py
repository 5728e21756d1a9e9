"""The table of correlations between parameters."""

import numpy as np

from jaxdrsc.inputs.tables import Table, column_key
from jaxdrsc.study.errors import StudyError, expected


def correlation_from_table(table: Table, names: tuple[str, ...]) -> list[list[float]]:
    """A labelled square table, in any order. Parameters that it omits are uncorrelated."""
    place = {column_key(name): i for i, name in enumerate(names)}
    labels = {row: column_key(table.text(row, "name")) for row in table.rows}
    matrix = np.eye(len(names))
    if sorted(labels.values()) != sorted(set(table.columns) - {"name"}):
        raise StudyError(f"{table.name}: rows and columns must name the same parameters, once each")
    for row, label in labels.items():
        if label not in place:
            hint = expected(table.text(row, "name"), names)
            raise StudyError(f"{table.name}, row {row}: '{label}' is not a parameter; {hint}")
    for row, label in labels.items():
        try:
            for other in labels.values():
                matrix[place[label], place[other]] = table.required(row, other)
        except ValueError as error:
            raise StudyError(f"{table.name}, row {row}: {error}") from None
    return matrix.tolist()
