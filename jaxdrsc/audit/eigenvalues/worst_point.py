"""The reactances and converter factors, within a radius, that strain the grid most."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from jaxdrsc.audit.eigenvalues.plants import Plants
from jaxdrsc.stability.reduction import Grid, farm_reduction
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.model import Study
from jaxdrsc.study.parameters import Uncertainty
from jaxdrsc.study.points import Points


@lru_cache(maxsize=4)
def _with_factors(study: Study) -> Uncertainty:
    """Unless p has them already, it gains each converter's factor, and a 1 for other plants."""
    if study.factors:
        return study.uncertainty
    given, count = study.uncertainty.of_reactances, len(study.converters) + 1
    mean = np.concatenate([given.mean, [c.factor_mean for c in study.converters], [1.0]])
    std = np.concatenate([given.std, [c.factor_std for c in study.converters], [0.0]])
    correlation = np.eye(len(mean))
    correlation[:-count, :-count] = given.root @ given.root.T
    return replace(given, mean=mean, std=std, correlation=correlation, factors=count)


def ellipsoid(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the reactances, then of each converter's factor, and L with L·Lᵀ = Σ."""
    uncertainty, size = _with_factors(study), study.uncertainty.reactances + len(study.converters)
    return uncertainty.mean[:size], uncertainty.factor[:size, :size]


class _Strain(Requirement):
    """gSCR with each plant's need as its output, scaled by its converter's factor."""

    @cached_property
    def grid(self) -> Grid:
        grid, count = self.reduction.after(self.outage), self.uncertainty.factors
        incidence = np.asarray(grid.incidence)[:, : self.uncertainty.reactances]
        arrays: dict = {
            "incidence": np.pad(incidence, ((0, 0), (0, count))),
            "siting": np.sign(grid.siting),
            "scaling": np.eye(count)[self.study.converter_of],
        }
        return replace(grid, **arrays)


def worst_point(plants: Plants, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """By a local search, which finds a point to judge and proves nothing of the others."""
    study, needs = plants.study, np.zeros((1, len(plants.study.farms)))
    needs[0, plants.farms] = plants.needs_pu
    strain = _Strain(farm_reduction(study), _with_factors(study), "gscr", 1.0, plants.outage)
    point = Points.at_full_output([plants.point.online], needs)
    modes = Ellipsoid(strain).weakest(point, radius, precision=1e-9, everywhere=True)
    p = strain.uncertainty.at_scores(modes.scores[0, modes.gscr.argmin()])
    count = strain.uncertainty.reactances
    return p[:count], p[count : count + len(study.converters)]
