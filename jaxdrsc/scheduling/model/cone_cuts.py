"""Tangents to the cones on the margins of modes, as cuts."""

from functools import lru_cache

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts, joined
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.strength import StrengthCuts
from jaxdrsc.stability.contingencies import KEPT_ELLIPSOIDS, Contingencies
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid, Modes
from jaxdrsc.stability.worst_point.moment_ellipsoid import LinearMoments, MomentEllipsoid
from jaxdrsc.study.points import Points


class ConeCuts(StrengthCuts):
    """The cones have the radius `cone_radius`. The radius of each call is that of the true index.

    1/x lies above its tangent, so a cone is mostly the stricter of the two. But Taylor's mean adds
    strength, and where dozens of sources share a mode that can outweigh it. Each mode therefore
    gives whichever of its two cuts is tighter.
    """

    def __init__(self, cases: Contingencies, moments: LinearMoments, cone_radius: float) -> None:
        super().__init__(cases)
        self.cone_radius = cone_radius
        self.ellipsoid = lru_cache(KEPT_ELLIPSOIDS)(lambda at: MomentEllipsoid(cases[at], moments))
        # Outages are screened with the true index, at a radius that weakens each source as much.
        uncertainty, corner = cases[0].uncertainty, self.ellipsoid(0).corner(cone_radius)
        moving = uncertainty.std > 0
        scores = (corner - uncertainty.mean)[moving] / uncertainty.std[moving]
        self._screened_radius = float(scores.max(initial=0.0))

    def searched(self, radius: np.ndarray) -> np.ndarray:
        return np.full(len(radius), self.cone_radius)

    def _examined(self, points: Points, radii: np.ndarray, thorough: bool) -> np.ndarray:
        """No proof rests on the cones, so the worst few outages are always enough."""
        return super()._examined(points, radii.clip(self._screened_radius), False)

    def _cuts(
        self,
        layout: Layout,
        ellipsoid: Ellipsoid,
        place: int,
        modes: Modes,
        rows: np.ndarray,
        points: Points,
        radii: np.ndarray,
    ) -> Cuts:
        if not len(rows):
            return super()._cuts(layout, ellipsoid, place, modes, rows, points, radii)
        true = self.cases.ellipsoid(place)
        held = true.at_worst(modes.shape, points, radii, true.requirement.limit)
        is_tighter = held.gscr < modes.gscr
        parts = []
        for of, found, chosen in ((ellipsoid, modes, ~is_tighter), (true, held, is_tighter)):
            some = found.where(chosen), rows[chosen], points[chosen], radii[chosen]
            parts.append(super()._cuts(layout, of, place, *some))
        return joined(parts)
