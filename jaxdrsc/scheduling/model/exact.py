"""True gSCR ≥ limit, as cuts from B + diag(u/x) − limit·diag(P) ⪰ 0 at the worst reactances.

Each outage that the study lists is one more such inequality, at the security limit.
"""

from copy import copy

import numpy as np

from jaxdrsc.scheduling.model.cuts import SECURITY, STABILITY, Cuts, joined, tags
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.modes import (
    Inequalities,
    Points,
    Shapes,
    mode_inequalities,
    outage_inequalities,
)
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.stability.outages.contingencies import secured
from jaxdrsc.stability.worst_point.certificate import prove
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid, Modes
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT


class ExactConstraint(Stability):
    """For every p within Mahalanobis distance `radius` of the mean, which may be given by hour.

    If `shapes` is set, it collects the mode of every cut.
    """

    is_conic, needs_cuts = False, True

    def __init__(self, study: Study, radius: float | np.ndarray) -> None:
        self.study, self.limit, self.radius = study, study.limit, np.asarray(radius)
        self.varies_by_hour = bool(np.ptp(self.radius) > 0)
        if not self.varies_by_hour:
            self.radius = self.radius.min()
        self.ellipsoid, self.wind_tangents = Ellipsoid(study), self._wind_tangents
        self.outages = secured(study) if study.outages else None
        self.shapes: Shapes | None = None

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

    def shortfall(self, online: np.ndarray, wind: np.ndarray) -> np.ndarray:
        point = online, wind @ self.study.group_capacity_mw, self.radius
        share = prove(self.ellipsoid, *point, self.limit).proven / self.limit
        if self.outages:
            limit = self.study.security_limit
            share = np.minimum(share, self.outages.least(*point, limit)[0].proven / limit)
        return (1 / np.maximum(share, 1e-9) - 1).clip(0)

    def wind_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(online)), np.minimum(self._wind_tangents(online)[0], 1.0)

    def _wind_tangents(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With one group gSCR is inversely proportional to w. The least radius suits any hour."""
        full = np.tile(self.study.group_capacity_mw[0], (len(online), 1))
        points = Points(online, full, np.full(len(online), self.radius.min()))
        most, slopes = _tangents(self.ellipsoid, points, self.limit)
        if self.outages:
            worst = self.outages.screen.ratios(*points).argmin(axis=1)
            for outage in np.unique(worst).tolist():
                rows, ellipsoid = np.flatnonzero(worst == outage), self.outages.ellipsoid(outage)
                after = _tangents(ellipsoid, points.rows(rows), self.study.security_limit)
                lower = after[0] < most[rows]
                most[rows[lower]], slopes[rows[lower]] = (part[lower] for part in after)
        return most, slopes

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        online, wind = x[:, layout["online"]], x[:, layout["wind"]]
        power_mw, radii = wind @ self.study.group_capacity_mw, np.broadcast_to(self.radius, len(x))
        points = Points(online, power_mw, radii)
        intact = mode_inequalities(self.ellipsoid, points, self.limit, precision, thorough)
        parts = [self._as_cuts(layout, wind, intact, STABILITY)]
        if self.outages:
            limit, modes = self.study.security_limit, 3 if thorough else 1
            found = outage_inequalities(self.outages, points, limit, precision, thorough, modes)
            parts += [self._as_cuts(layout, wind, part, SECURITY) for part in found]
        return joined(parts)

    def _as_cuts(self, layout: Layout, wind: np.ndarray, found: Inequalities, kind: int) -> Cuts:
        strain = found.strain @ self.study.group_capacity_mw.T
        size = np.maximum((strain * wind[found.row]).sum(axis=1), 1e-4 * strain.sum(axis=1))
        weights = layout.row(online=found.strength, wind=-strain) / size[:, None]
        numbers = np.full(len(size), found.outage)
        cuts = Cuts(found.row, weights, -found.constant / size, tags(kind, numbers))
        if self.shapes:
            outage = self.study.outages[found.outage] if kind == SECURITY else INTACT
            self.shapes.note(cuts, self.study, outage, found.shape / np.sqrt(size)[:, None])
        return cuts

    def per_limit(self, layout: Layout, cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
        return layout.row(wind=cuts.weights[:, layout["wind"]]), np.zeros(len(cuts.least))


def _tangents(ellipsoid: Ellipsoid, points: Points, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The most w of each point's weakest mode, and its slope in each status."""
    modes, each = ellipsoid.weakest(*points), np.arange(len(points.online))
    modes = Modes(*(part[each, modes.gscr.argmin(axis=1)] for part in modes))
    strain = limit * (modes.strain * points.power_mw).sum(axis=1, keepdims=True)
    slopes = modes.drops / ellipsoid.parameters(modes.scores) / np.maximum(strain, 1e-300)
    return modes.gscr / limit, slopes[:, : ellipsoid.sources]
