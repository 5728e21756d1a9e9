"""Demand and capacity factors, one entry an hour."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxdrsc.study.units import Unit


@dataclass(frozen=True, eq=False)
class Profiles:
    demand_mw: np.ndarray
    factors: Mapping[str, np.ndarray]

    def availability(self, units: Iterable[Unit]) -> np.ndarray:
        """Capacity factors, hours by units. A unit with no profile is always available."""
        always = np.ones(len(self.demand_mw))
        return np.column_stack([self.factors[u.profile] if u.profile else always for u in units])
