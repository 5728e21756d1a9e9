"""Demand and capacity factors, one entry an hour."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxdrsc.study.units import Unit


@dataclass(frozen=True, eq=False)
class Profiles:
    """`megawatts` holds the columns that settings name: the reserve, and the areas' demand.

    `times` holds each hour's timestamp, if known. `first_hour` counts from the table's first row.
    `prices` holds the columns that links name. The factors `from_mw` were given in MW, which all
    units with that profile share.
    """

    demand_mw: np.ndarray
    factors: Mapping[str, np.ndarray]
    megawatts: Mapping[str, np.ndarray] = field(default_factory=dict)
    times: np.ndarray | None = None
    first_hour: int = 0
    prices: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_mw: tuple[str, ...] = ()

    def part(self, start: int, stop: int) -> "Profiles":
        rows = slice(start, stop)
        return Profiles(
            self.demand_mw[rows],
            {name: values[rows] for name, values in self.factors.items()},
            {name: values[rows] for name, values in self.megawatts.items()},
            None if self.times is None else self.times[rows],
            self.first_hour + start,
            {name: values[rows] for name, values in self.prices.items()},
            self.from_mw,
        )

    def availability(self, units: Iterable[Unit]) -> np.ndarray:
        """Capacity factors, hours by units. A unit with no profile is always available."""
        always = np.ones(len(self.demand_mw))
        return np.column_stack([self.factors[u.profile] if u.profile else always for u in units])

    def least(self, units: Iterable[Unit]) -> np.ndarray:
        """The least capacity factors, hours by units."""
        free = np.zeros(len(self.demand_mw))
        return np.column_stack(
            [self.factors[u.min_profile] if u.min_profile else free for u in units]
        )
