"""limits.csv, out and in. Each limit is Σ coefficient·quantity ≤ bound_mw, with a row per term."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdrsc.inputs.tables import frame_table, read_table
from jaxdrsc.inputs.text import read_text, spreadsheet_text
from jaxdrsc.scheduling.model.inequalities import Inequalities
from jaxdrsc.study.errors import Problems, StudyError, expected
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column

COLUMNS = ("case", "limit", "outage", "weak_area", "unit", "quantity", "coefficient", "bound_mw")
QUANTITIES = ("power_mw", "connected_mw", "online")
_REQUIRED = ("limit", *COLUMNS[4:])
_NEGLIGIBLE, _LEAST_SHARE, _MOST_NAMED = 1e-9, 0.05, 5


class LimitArrays(NamedTuple):
    """`coefficients` holds limits by all units, for each of the `QUANTITIES`."""

    names: list[str]
    coefficients: dict[str, np.ndarray]
    bound_mw: np.ndarray


def limit_table(study: Study, rows: Inequalities, case: str) -> pd.DataFrame:
    """A limit is scaled so that the plant that strains it most counts 1 for each MW."""
    farms, sources = ([unit.name for unit in units] for units in (study.farms, study.sources))
    units, idle = np.array([*farms, *farms, *sources], dtype=object), study.needs.idle_share
    quantity = np.repeat(QUANTITIES, [len(farms), len(farms), len(sources)])
    most = np.concatenate([*[column(study.farms, "p_max_mw")] * 2, np.ones(len(sources))])
    terms = []
    for number, (place, plants, strength, bound, _, at_mw) in enumerate(zip(*rows, strict=True), 1):
        weights = np.concatenate([plants * (1 - idle), plants * idle, -strength]) / plants.max()
        outage = study.outages[place - 1].name if place else ""
        head = (case, f"L{number}", outage, _weak_area(farms, plants * at_mw))
        matters = np.abs(weights) * most > _NEGLIGIBLE * (weights.clip(0) @ most)
        own = zip(units[matters], quantity[matters], weights[matters], strict=True)
        terms += [(*head, *term, bound / plants.max()) for term in own]
    return pd.DataFrame(terms, columns=COLUMNS)


def _weak_area(names: list[str], strain: np.ndarray) -> str:
    """The plants that take most part in the mode, at the point where the limit was found."""
    order = np.argsort(-strain, kind="stable")[:_MOST_NAMED]
    least = min(_LEAST_SHARE * strain.sum(), strain.max() / 2)
    return ", ".join(names[i] for i in order if strain[i] >= least)


def read_limits(study: Study, source: Any) -> LimitArrays:
    """From a file or a DataFrame."""
    if _is_empty(source):
        empty = np.zeros((0, len(study.units)))
        return LimitArrays([], dict.fromkeys(QUANTITIES, empty), np.zeros(0))
    if isinstance(source, str | os.PathLike):
        table = read_table(Path(source), _REQUIRED, [])
    else:
        table = frame_table("limits", source, _REQUIRED)
    if len(cases := {table.text(row, "case") for row in table.rows}) > 1:
        raise StudyError(f"{table.name} holds the cases {', '.join(sorted(cases))}; keep one")
    place = {spreadsheet_text(unit.name): i for i, unit in enumerate(study.units)}
    place |= {unit.name: i for i, unit in enumerate(study.units)}
    names = dict.fromkeys(table.text(row, "limit") for row in table.rows)
    number, bounds = {name: i for i, name in enumerate(names)}, dict[str, float]()
    coefficients = {name: np.zeros((len(names), len(study.units))) for name in QUANTITIES}
    problems = Problems()
    for row in table.rows:
        name, unit, quantity = (table.text(row, key) for key in _REQUIRED[:3])
        try:
            if unit not in place:
                raise ValueError(f"unit '{unit}' is not in {study.name}; {expected(unit, place)}")
            if quantity not in QUANTITIES:
                raise ValueError(f"'{quantity}' is no quantity; {expected(quantity, QUANTITIES)}")
            if quantity == "connected_mw" and not study.is_farm[place[unit]]:
                raise ValueError(f"connected_mw is for gfl units, and {unit} is none")
            bound = table.required(row, "bound_mw")
            if bounds.setdefault(name, bound) != bound:
                raise ValueError(f"{name} has two values of bound_mw; give each row the same")
            coefficients[quantity][number[name], place[unit]] += table.required(row, "coefficient")
        except ValueError as error:
            problems.append(f"{table.name}, row {row}: {error}")
    problems.raise_any()
    return LimitArrays(list(names), coefficients, np.array([bounds[name] for name in names]))


def _is_empty(source: Any) -> bool:
    """As it is written for a grid that needs no limit."""
    if isinstance(source, str | os.PathLike):
        return read_text(Path(source), []).strip() == ",".join(COLUMNS)
    return isinstance(source, pd.DataFrame) and source.empty and set(_REQUIRED) <= set(source)
