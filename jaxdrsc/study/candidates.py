"""Units that could be bought, and the study once some of them are built."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxdrsc.study.model import Study
from jaxdrsc.study.units import Unit

HOURS_PER_YEAR = 8760
# A portfolio is the number of each candidate that is built.
Portfolio = tuple[int, ...]


@dataclass(frozen=True)
class Candidate:
    """Once built, it takes the place of any unit that it `replaces`. `cells` are its row."""

    unit: Unit
    annual_cost: float = 0.0
    max_count: int = 1
    replaces: str = ""
    cells: Mapping[str, Any] = field(default_factory=dict)

    def copies(self, count: int) -> list[Unit]:
        if self.max_count == 1:
            return [self.unit] * count
        return [replace(self.unit, name=f"{self.unit.name}-{k + 1}") for k in range(count)]


def changes_of(
    candidates: Sequence[Candidate], portfolio: Portfolio
) -> tuple[list[Unit], list[str]]:
    """The units that it adds, and the names of those that it takes away."""
    built = [(one, count) for one, count in zip(candidates, portfolio, strict=True) if count]
    added = [unit for one, count in built for unit in one.copies(count)]
    return added, [one.replaces for one, _ in built if one.replaces]


def largest_portfolio(candidates: Sequence[Candidate]) -> Portfolio:
    """Of the candidates that replace one unit, it has the first that is a source, or the first."""
    chosen: dict[str, Candidate] = {}
    for one in sorted(candidates, key=lambda one: not one.unit.is_source):
        if one.replaces and one.max_count:
            chosen.setdefault(one.replaces, one)
    return tuple(one.max_count * (chosen.get(one.replaces, one) is one) for one in candidates)


def built_study(study: Study, candidates: Sequence[Candidate], portfolio: Portfolio) -> Study:
    return with_units(study, *changes_of(candidates, portfolio))


def with_units(study: Study, added: Sequence[Unit], removed: Collection[str] = ()) -> Study:
    """The new units follow the others of the units table, and come before the links' terminals.

    Their reactances are independent of all other parameters.
    """
    kept = [unit for unit in study.listed_units if unit.name not in removed]
    units = sorted([*kept, *added], key=lambda unit: unit.is_terminal)

    def correlated(matrix: list[list[float]] | None) -> Study:
        section = study.settings.uncertainty.model_copy(update={"correlation": matrix})
        settings = study.settings.model_copy(update={"uncertainty": section})
        return replace(study, listed_units=tuple(units), settings=settings, origin=None)

    bare, given = correlated(None), study.settings.uncertainty.correlation
    if given is None:
        return bare
    count = len(given) if np.ndim(given) else study.uncertainty.reactances
    old, new = study.uncertainty.names[:count], bare.uncertainty.names
    new = new[: bare.uncertainty.reactances] if count == study.uncertainty.reactances else new
    is_same = np.equal.outer(new, old)
    matrix = is_same @ np.broadcast_to(given, (count, count)).astype(float) @ is_same.T
    np.fill_diagonal(matrix, 1.0)
    return correlated(matrix.tolist())
