"""Impedance correction tables: a factor on a winding's impedance, by its ratio or its angle."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxdrsc.inputs.psse.sections import Item, RawFile


@dataclass(frozen=True)
class Correction:
    positions: list[float]
    factors: list[complex]

    @property
    def is_by_angle(self) -> bool:
        """PSS/E takes the points as angles if they leave this range."""
        return self.positions[0] < 0.5 or self.positions[-1] > 1.5

    def at(self, position: float) -> complex:
        """Linear between the points, and constant beyond them."""
        return complex(np.interp(position, self.positions, self.factors))


def read_corrections(raw: RawFile) -> dict[int, Correction]:
    tables = {}
    for item in raw.sections["impedance correction"]:
        number = item[0].code(0, "the table's number", range(1, 100_000))
        if number in tables:
            raise item[0].error(f"table {number} appears twice; keep one")
        tables[number] = item
    return {number: _table(item, raw.version) for number, item in tables.items()}


def _table(item: Item, version: int) -> Correction:
    """Factors are complex from version 34, although some of its writers keep them real."""
    values = [r.number(i, "a table entry", 0.0) for r in item for i in range(len(r.fields))][1:]
    pairs, triples = _points(values, 2), _points(values, 3) if version >= 34 else None
    surely_complex = len(item) > 1 or not (len(values) % 3 or any(values[-3:]))
    table = (triples or pairs) if surely_complex else (pairs or triples)
    if table is None:
        raise item[0].error(
            "a table needs two or more points, with rising ratios or angles and positive factors"
        )
    return table


def _points(values: list[float], width: int) -> Correction | None:
    points = [values[start : start + width] for start in range(0, len(values), width)]
    while points and not any(points[-1]):
        points.pop()
    if len(points) < 2 or len(points[-1]) < width:
        return None
    if any(a[0] >= b[0] for a, b in pairwise(points)) or any(point[1] <= 0 for point in points):
        return None
    return Correction([point[0] for point in points], [complex(*point[1:]) for point in points])
