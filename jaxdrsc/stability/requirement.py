"""A strength requirement: a network, a need at some of its buses, and an ellipsoid of parameters.

The study's index is one. So is that index after each outage, and so are the least fault levels.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxdrsc.stability.indices import RATIOS, TrueIndex, true_index
from jaxdrsc.stability.reduction import Grid, Reduction, farm_reduction, require_float64
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.parameters import Uncertainty
from jaxdrsc.study.points import Points


@dataclass(frozen=True, eq=False)
class Requirement:
    """After the `outage`, the index of `rule` is at least `limit` for every p within some radius.

    `rule` is a key of `RATIOS`, or the user's own. With `fixed_mva` the sites need that much
    whatever the farms do.
    """

    reduction: Reduction
    uncertainty: Uncertainty
    rule: Any
    limit: float
    outage: Outage = INTACT
    fixed_mva: np.ndarray | None = None

    @property
    def study(self) -> Study:
        return self.reduction.study

    @property
    def is_ratio(self) -> bool:
        """Whether the index halves when all needs double. Only such an index can be proven."""
        return isinstance(self.rule, str)

    @property
    def is_coupled(self) -> bool:
        """Whether the sites strain the grid together, as in gSCR, and not each alone."""
        return self.rule == "gscr"

    @property
    def outage_name(self) -> str | None:
        return None if self.outage is INTACT else self.outage.name

    @cached_property
    def grid(self) -> Grid:
        return self.reduction.after(self.outage)

    def index(self, limit: float | None = None) -> TrueIndex:
        """As a JAX function of statuses, outputs and p. A ratio can be scaled to a `limit`."""
        require_float64()
        if not self.is_ratio:
            return true_index(self.study)
        grid = self.grid
        if limit not in (None, self.limit):
            grid = replace(grid, siting=grid.siting * self.limit / limit)
        return TrueIndex(grid, RATIOS[self.rule])

    def equivalent_mw(self, points: Points) -> np.ndarray:
        return self.study.needs.equivalent_mw(points) if self.fixed_mva is None else points.power_mw

    @cached_property
    def patterns(self) -> np.ndarray:
        """Masks of the outputs. The index is the least gSCR with one of them applied."""
        siting = np.asarray(self.reduction.grid.siting)
        if self.fixed_mva is not None:
            return np.eye(len(siting))
        return np.ones((1, len(siting))) if self.is_coupled else (siting > 0).T.astype(float)

    def by_pattern(self, points: Points) -> Points:
        """Each point once for each of the `patterns`, with the outputs that count for it."""
        load = self.equivalent_mw(points) if self.fixed_mva is None else self.fixed_mva[None]
        load = np.broadcast_to(load[:, None] * self.patterns, (len(points), *self.patterns.shape))
        online = points.online.repeat(len(self.patterns), axis=0)
        return Points.at_full_output(online, load.reshape(len(online), -1))


def index_requirement(study: Study) -> Requirement:
    """The study's own, for the intact grid."""
    study.require_network("the stability index")
    rule = study.custom_index or study.ratio
    return Requirement(farm_reduction(study), study.uncertainty, rule, study.limit)


def ratio_requirement(study: Study) -> Requirement:
    """The same, with gSCR in place of an index of the user's own."""
    own = index_requirement(study)
    if own.is_ratio:
        return own
    return replace(own, uncertainty=own.uncertainty.of_reactances, rule="gscr")


def fault_level_requirement(study: Study) -> Requirement:
    """With F MW at a bus, SCR is that bus's fault level divided by F MVA.

    A fault sees each source's own reactance, and not its effective one.
    """
    asked = study.settings.rules.fault_level_mva or {}
    limited = [unit.fault_x_pu(study.network.base_mva) / unit.x_pu for unit in study.sources]
    uncertainty = study.uncertainty.of_reactances.scaled(limited / study.credits)
    reduction = Reduction(study, tuple(asked))
    return Requirement(reduction, uncertainty, "scr", 1.0, fixed_mva=np.array([*asked.values()]))
