"""A schedule as plain arrays, with a row for each hour of each scenario."""

from dataclasses import dataclass, field

import numpy as np

from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points
from jaxdrsc.study.tree import Tree
from jaxdrsc.study.units import Unit


@dataclass(frozen=True, eq=False)
class Record(Tree):
    """What each unit does at each node of a tree. Columns are units in file order.

    `connected_mw` is what a table says is connected, with NaN where it says nothing. So are each
    unit's `q_mvar` and the voltage `v_pu` at its bus. `settings` has a column for each of the
    study's controls. `island_losses_mw`, by island, are the audit's own finding.

    Only the scheduler fills the last three, and the audit never reads them. `need` has a column
    for each block of plants, and `energy_price` one for each bus.
    """

    online: np.ndarray
    power_mw: np.ndarray
    connected_mw: np.ndarray | None = None
    q_mvar: np.ndarray | None = None
    v_pu: np.ndarray | None = None
    settings: np.ndarray | None = None
    island_losses_mw: np.ndarray | float = 0.0
    need: np.ndarray = field(default_factory=lambda: np.zeros(0))
    energy_price: np.ndarray = field(default_factory=lambda: np.zeros(0))
    stability_price: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def weight(self) -> np.ndarray:
        return self.probability / self.probability.sum()

    def unserved_mw(self, study: Study) -> np.ndarray:
        """Rows by islands: demand and losses, less all output. A surplus is negative."""
        wanted = self.island_demand_mw(study) + self.island_losses_mw
        return wanted - self.power_mw @ study.in_island

    def shed_mw(self, study: Study) -> np.ndarray:
        """Demand that no unit serves counts as shed."""
        return self.unserved_mw(study).clip(0).sum(axis=1)

    def was_online(self, unit: Unit, i: int) -> np.ndarray:
        """Column i in each row's hour before. Without an initial state, hour 0 is no switch."""
        first = self.online[0, i] if unit.initial_h is None else unit.initial_h > 0
        return np.append(self.online[:, i], first)[self.parent]

    def points(self, study: Study) -> Points:
        """A terminal needs strength for its power either way, and a store only as it gives."""
        online = self.online[:, study.is_source]
        power_mw = np.where(study.is_terminal, np.abs(self.power_mw), self.power_mw)[
            :, study.is_farm
        ]
        if not study.converters:
            return Points.at_full_output(online, power_mw.clip(0))
        return Points(online.astype(float), power_mw.clip(0), self.farms_connected_mw(study))

    def farms_connected_mw(self, study: Study) -> np.ndarray:
        """What the output needs counts. With converters, so does any more that a table states."""
        farms = study.is_farm
        needed = study.connected_mw(self.availability[:, farms], self.power_mw[:, farms])
        if self.connected_mw is None or not study.converters:
            return needed
        return np.fmax(needed, self.connected_mw[:, farms])


def hourly_record(study: Study, online: np.ndarray, power_mw: np.ndarray) -> Record:
    """One scenario, which follows the study's profiles from hour 0."""
    hour = np.arange(len(online))
    demand, availability = study.profiles.demand_mw, study.profiles.availability(study.units)
    ones = np.ones(len(hour))
    return Record(hour, hour - 1, ones, demand[hour], availability[hour], online, power_mw)
