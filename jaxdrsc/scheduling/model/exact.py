"""True gSCR ≥ limit, as cuts from B + diag(u/x) − limit·diag(P) ⪰ 0 at the worst reactances."""

from copy import copy

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts, stability_cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.stability.certificate import prove
from jaxdrsc.stability.ellipsoid import Ellipsoid, Modes
from jaxdrsc.study.model import Study

_NEAR = 1.01
_WHOLE = 1e-7
_MOST_FRACTIONAL, _SETTLING_STEPS = 12, 8


class ExactConstraint(Stability):
    """For every p within Mahalanobis distance `radius` of the mean, which may be given by hour."""

    is_conic, needs_cuts = False, True

    def __init__(self, study: Study, radius: float | np.ndarray) -> None:
        self.study, self.limit, self.radius = study, study.limit, np.asarray(radius)
        self.varies_by_hour = bool(np.ptp(self.radius) > 0)
        if not self.varies_by_hour:
            self.radius = self.radius.min()
        self.ellipsoid, self.wind_tangents = Ellipsoid(study), self._wind_tangents

    @property
    def scale(self) -> float:
        return self.limit

    def in_hours(self, hours: np.ndarray) -> Stability:
        if not self.varies_by_hour:
            return self
        view = copy(self)
        view.radius = self.radius[hours]
        return view

    def shortfall(self, online: np.ndarray, wind: np.ndarray) -> np.ndarray:
        power_mw = wind @ self.study.group_capacity_mw
        proof = prove(self.ellipsoid, online, power_mw, self.radius, self.limit)
        return (self.limit / np.maximum(proof.proven, 1e-9) - 1).clip(0)

    def wind_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(online)), np.minimum(self._wind_tangents(online)[0], 1.0)

    def _wind_tangents(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With one group gSCR is inversely proportional to w. The least radius suits any hour."""
        full = self.study.group_capacity_mw[0]
        modes = self.ellipsoid.weakest(online, np.tile(full, (len(online), 1)), self.radius.min())
        modes = Modes(*(part[np.arange(len(online)), modes.gscr.argmin(axis=1)] for part in modes))
        slopes = modes.drops / self.ellipsoid.parameters(modes.scores)
        slopes /= self.limit * (modes.strain @ full)[:, None]
        return modes.gscr / self.limit, slopes[:, : online.shape[1]]

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        """vᵀBv + Σ u·v²/x ≥ limit·Σ P·v², for each distinct mode that is near the limit."""
        online, wind = x[:, layout["online"]], x[:, layout["wind"]]
        capacity = self.study.group_capacity_mw
        modes = self.ellipsoid.weakest(
            online, wind @ capacity, self.radius, 3, self.limit, precision / 10, thorough
        )
        chosen = np.nonzero((modes.gscr < _NEAR * self.limit) & ~_repeated(modes))
        node, modes = chosen[0], Modes(*(part[chosen] for part in modes))
        strength = self._strength(
            self.ellipsoid.statuses(online[node]), modes, np.broadcast_to(self.radius, len(x))[node]
        )
        sources, strain = online.shape[1], self.limit * modes.strain @ capacity.T
        size = np.maximum((strain * wind[node]).sum(axis=1), 1e-4 * strain.sum(axis=1))
        weights = layout.row(online=strength[:, :sources], wind=-strain)
        least = -modes.network - strength[:, sources:].sum(axis=1)
        return stability_cuts(node, weights / size[:, None], least / size)

    def per_limit(self, layout: Layout, cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
        return layout.row(wind=cuts.weights[:, layout["wind"]]), np.zeros(len(cuts.least))

    def _strength(self, status: np.ndarray, modes: Modes, radius: np.ndarray) -> np.ndarray:
        """What each element adds to vᵀBv: v²/x at the worst x, or less where that is valid."""
        plain = modes.drops / self.ellipsoid.parameters(modes.scores)
        rows = ((status > _WHOLE) & (status < 1 - _WHOLE)).any(axis=1)
        if radius.any() and self.ellipsoid.independent and rows.any():
            marginal = self._marginal_strength(status[rows], modes.drops[rows], radius[rows])
            tighter = ((marginal - plain[rows]) * status[rows]).sum(axis=1) < 0
            plain[np.flatnonzero(rows)[tighter]] = marginal[tighter]
        return plain

    def _marginal_strength(
        self, status: np.ndarray, drops: np.ndarray, radius: np.ndarray
    ) -> np.ndarray:
        """Edmonds's greedy inequality, for fractional statuses and independent parameters.

        Many units that are each a little online would share out their risk, as whole ones
        cannot. The strength that a set of units can lose is submodular, so each fractional unit
        may be charged the further loss that it brings to those with a higher status.
        """
        ellipsoid, whole = self.ellipsoid, status >= 1 - _WHOLE
        count = min(int(((status > _WHOLE) & ~whole).sum(axis=1).max()), _MOST_FRACTIONAL)
        rank = np.argsort(np.argsort(np.where(whole, 1.0, -status * drops), axis=1), axis=1)
        order = np.where(rank < count, -status, 1.0) + 2 * whole
        rank = np.argsort(np.argsort(order, axis=1), axis=1)
        weights = drops[:, None] * (
            whole[:, None] | (rank[:, None] < np.arange(count + 1)[:, None])
        )
        scores = ellipsoid.worst_scores(weights, radius[:, None], _SETTLING_STEPS)
        p = ellipsoid.parameters(scores)
        strength, gains = drops / p[:, 0], np.diff((weights / p).sum(axis=2), axis=1)
        row, unit = np.nonzero((rank < count) & ~whole)
        strength[row, unit] = gains[row, rank[row, unit]]
        return strength


def _repeated(modes: Modes) -> np.ndarray:
    """Starts that ended at the same mode as a weaker start. Identical sites differ in shape."""
    shape = np.sqrt(modes.strain / np.maximum(modes.strain.sum(axis=2, keepdims=True), 1e-300))
    ratio = np.minimum(modes.gscr, 1e300)
    alike = shape @ shape.swapaxes(1, 2) > 0.9995
    alike &= np.abs(ratio[:, :, None] - ratio[:, None]) <= 1e-3 * ratio[:, None]
    rank = np.argsort(np.argsort(ratio, axis=1), axis=1)
    return (alike & (rank[:, None] < rank[:, :, None])).any(axis=2)
