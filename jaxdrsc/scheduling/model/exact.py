"""The true index at its limit, as cuts from B + diag(u/x) − limit·diag(P) ⪰ 0 at the worst p.

There is one such inequality for each contingency.
"""

from copy import copy
from itertools import product

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.lone_sources import LoneSources
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.strength import StrengthCuts
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.stability.worst_point.backends import is_large
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points


class ExactConstraint(Stability):
    """For every p within Mahalanobis distance `radius` of the mean, which may be given by hour."""

    is_conic, needs_cuts = False, True
    strength: StrengthCuts

    def __init__(self, study: Study, radius: float | np.ndarray) -> None:
        self.study, self.limit, self.radius = study, study.limit, np.asarray(radius)
        self.varies_by_hour = bool(np.ptp(self.radius) > 0)
        if not self.varies_by_hour:
            self.radius = self.radius.min()
        self.cases, self.need_tangents = contingencies(study), self._need_tangents
        self.strength = StrengthCuts(self.cases)
        if is_large(study):
            self.strength.lone_sources = LoneSources(self.cases.ellipsoid(0))

    @property
    def scale(self) -> float:
        return self.limit

    def in_hours(self, hours: np.ndarray) -> Stability:
        if not self.varies_by_hour:
            return self
        view = copy(self)
        view.radius = self.radius[hours]
        return view

    def with_outages_of(self, study: Study) -> Stability:
        return ExactConstraint(study, self.radius)

    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        least = self.cases.least(self.study.needs.points(online, need), self.radius, self.limit)
        return (self.limit / np.maximum(least.proven, 1e-9 * self.limit) - 1).clip(0)

    def need_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(online)), self._need_tangents(online)[0]

    def _need_tangents(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least radius suits any hour."""
        return need_tangents(StrengthCuts(self.cases), online, float(self.radius.min()))

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        return self.strength(layout, x, self.radius, precision, thorough)

    def per_limit(self, layout: Layout, cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
        return layout.row(need=cuts.weights[:, layout["need"]]), np.zeros(len(cuts.least))


def need_tangents(
    strength: StrengthCuts, online: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """With one block the index is inversely proportional to its need."""
    cases, patterns = strength.cases, len(strength.cases[0].patterns)
    points = cases[0].study.needs.points(online, np.ones((len(online), 1)))
    most, slopes = np.full(len(online), np.inf), np.zeros(online.shape)
    chosen = cases.leading(points, radius)
    for place, pattern in product(np.flatnonzero(chosen.any(axis=0)).tolist(), range(patterns)):
        rows = np.flatnonzero(chosen[:, place])
        masked = points[rows].scaled(cases[0].patterns[pattern])
        allowed, rises = _tangents(strength.ellipsoid(place), masked, radius)
        lower = allowed < most[rows]
        most[rows[lower]], slopes[rows[lower]] = allowed[lower], rises[lower]
    return most, slopes


def _tangents(ellipsoid: Ellipsoid, points: Points, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The most need of each point's weakest mode, and its slope in each status."""
    modes, limit = ellipsoid.weakest(points, radius), ellipsoid.requirement.limit
    modes = modes.where((np.arange(len(points)), modes.gscr.argmin(axis=1)))
    strain = limit * (modes.strain * points.power_mw).sum(axis=1, keepdims=True)
    slopes = modes.drops / ellipsoid.parameters(modes.scores) / np.maximum(strain, 1e-300)
    return modes.gscr / limit, slopes[:, : ellipsoid.sources]
