"""A built-in index as a cone on the margin of every mode, with the true index behind the cones.

The search needs only tangents to the cones, which the moments of φ give at once. The modes that
bind are fitted as pieces, and Clarabel holds their cones whole.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from jaxdrsc.cases.terms import Piece
from jaxdrsc.scheduling.model.cone_cuts import ConeCuts
from jaxdrsc.scheduling.model.cones import NodeCone
from jaxdrsc.scheduling.model.cuts import Cuts, joined
from jaxdrsc.scheduling.model.exact import ExactConstraint, need_tangents
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import LOOSELY_HELD, Stability
from jaxdrsc.scheduling.model.strength import NearMode
from jaxdrsc.scheduling.model.surrogate import Cone, node_cone
from jaxdrsc.stability.worst_point.moment_ellipsoid import LinearMoments
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.features import piece_features
from jaxdrsc.surrogate.fitting import Labelling, Surrogate
from jaxdrsc.surrogate.margin import mode_margin
from jaxdrsc.surrogate.pieces import fit_piece, neighbours
from jaxdrsc.uncertainty.linear import linear_moments
from jaxdrsc.uncertainty.propagation import known_moments

# A cone that took all of a source's strength would count it as harm, which no reactance does. So
# the cones' radius stops where one takes this share.
_MOST_TAKEN = 0.9
# A piece serves a mode if the two agree to this fraction of the limit, and differ so little in
# the shares of their plants. A dispatch meets the cones to the same fraction.
_SAME = 1e-6
_SAME_SHAPE = 1e-2
# A mode gets a piece if its cone is within this factor of the limit.
_BINDING = 1.002


class Fitting(Protocol):
    """What a fitted case does to a piece."""

    def propagation(self, study: Study) -> str | None: ...

    def radius(self, study: Study) -> float: ...

    def labelling(self, study: Study, radius: float | None = None) -> Labelling: ...

    def cone(self, study: Study, surrogate: Surrogate) -> Cone: ...


class MarginConstraint(ExactConstraint):
    """`radius` is that of the true index, which a judge may widen. `fitted` counts the pieces."""

    looseness = LOOSELY_HELD
    strength: ConeCuts

    def __init__(self, study: Study, case: Fitting, radius: float) -> None:
        super().__init__(study, radius)
        self.case, self.fitted = case, 0
        moments = linear_moments(study, case.propagation(study))
        self.cone_radius = min(case.radius(study), self._widest(moments))
        self._true, self.strength = self.strength, ConeCuts(self.cases, moments, self.cone_radius)
        self.has_cones = self.cone_radius > 0
        self._latest: list[Piece] = []

    @property
    def is_narrowed(self) -> bool:
        """Whether the cones have less than the case's radius."""
        return self.cone_radius < self.case.radius(self.study)

    @property
    def narrowing(self) -> str:
        """What to tell the user of that."""
        return (
            f"its cones allow for {self.cone_radius:.3g} standard deviations in place of "
            f"{self.case.radius(self.study):.3g}, which would take all of a source's strength. The "
            "true index holds for all of them, and the case exact may be much cheaper"
        )

    def with_outages_of(self, study: Study) -> Stability:
        limits = {"stability.limit": self.limit, "security.limit": self.study.security_limit}
        is_raised = study.limit != self.limit
        variant = study.with_settings(limits) if is_raised else study
        return MarginConstraint(variant, self.case, float(self.radius))

    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        short = super().shortfall(online, need)
        for mode in self._near_modes(online, need) if self.cone_radius else ():
            if mode.multiple < 1 - _SAME:
                short[mode.row] = max(short[mode.row], 1 / max(mode.multiple, 1e-9) - 1)
        return short

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        """The proof of the true index may fail at a mode or an outage that no cone has shown."""
        found = super().cuts(layout, x, precision, thorough)
        if not thorough:
            return found
        self._true.share_modes(self.strength)
        return joined([found, self._true(layout, x, self.radius, precision, True)])

    def cones(
        self, layout: Layout, x: np.ndarray, seconds_left: Callable[[], float]
    ) -> list[NodeCone]:
        if not self.cone_radius:
            return []
        served = self._served(x[:, layout["online"]], x[:, layout["need"]], seconds_left)
        return [node_cone(layout, row, piece.cone, self.limit, self.limit) for row, piece in served]

    def pieces_at(
        self, online: np.ndarray, need: np.ndarray, seconds_left: Callable[[], float]
    ) -> tuple[Piece, ...]:
        """Those of the modes that bind in these rows, with the tightest first."""
        served = self._served(online, need, seconds_left)
        return tuple({id(piece): piece for _, piece in served}.values())

    def _need_tangents(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        true = super()._need_tangents(online)
        if not self.cone_radius:
            return true
        most, slopes = need_tangents(self.strength, online, self.cone_radius)
        is_lower = most < true[0]
        return np.where(is_lower, most, true[0]), np.where(is_lower[:, None], slopes, true[1])

    def _widest(self, moments: LinearMoments) -> float:
        """Beside a series capacitor, a line that is weaker than in the ellipsoid could resonate."""
        ellipsoid, taken = self.cases.ellipsoid(0), np.full(len(moments.mean), _MOST_TAKEN)
        if ellipsoid.has_capacitor:
            lines = slice(ellipsoid.sources, None)
            corner = ellipsoid.corner(self.case.radius(self.study))
            taken[lines] = (1 - 1 / (corner * moments.mean))[lines].clip(0, _MOST_TAKEN)
        moving = (moments.std > 0) & ~ellipsoid.is_factor
        return float(np.min((taken * moments.mean)[moving] / moments.std[moving], initial=np.inf))

    def _near_modes(self, online: np.ndarray, need: np.ndarray) -> list[NearMode]:
        points = self.study.needs.points(online.clip(0, 1), need.clip(0))
        return self.strength.near_modes(points, self.radius)

    def _served(
        self, online: np.ndarray, need: np.ndarray, seconds_left: Callable[[], float]
    ) -> list[tuple[int, Piece]]:
        """A row and a piece for each mode that binds, or else for the one that comes nearest.

        Once the time is up no more are fitted, and their tangents alone hold the other modes.
        """
        modes = [one for one in self._near_modes(online, need) if 0 < one.multiple < _BINDING]
        served: list[tuple[int, Piece]] = []
        known = list(self._latest)
        for mode in modes or self._nearest(online, need):
            point = online[mode.row], need[mode.row]
            piece = next((one for one in known if self._serves(one, mode, *point)), None)
            if piece is None and (seconds_left() > 0 or not served):
                known.append(piece := self._fit(mode, *point))
            if piece is not None:
                served.append((mode.row, piece))
        self._latest = [piece for _, piece in served]
        return served

    def _nearest(self, online: np.ndarray, need: np.ndarray) -> list[NearMode]:
        """With the needs raised until one mode binds. There is none if no plant gives output."""
        points = self.study.needs.points(online.clip(0, 1), need.clip(0))
        ratios = (self.cases.intact.ratios(points, float(self.radius)) / self.limit)[:, 0]
        if not (usable := np.flatnonzero((ratios > 0) & np.isfinite(ratios))).size:
            return []
        row = int(usable[ratios[usable].argmin()])
        modes = self._near_modes(online[[row]], need[[row]] * ratios[row])[:1]
        return [mode._replace(row=row, multiple=mode.multiple * ratios[row]) for mode in modes]

    def _serves(self, piece: Piece, mode: NearMode, online: np.ndarray, need: np.ndarray) -> bool:
        if piece.outage is not self.cases[mode.place].outage:
            return False
        slopes = piece.cone.mean[-len(need) :], self.study.needs.capacity_mw @ mode.strain
        shares = [part * need / (part @ need or np.inf) for part in slopes]
        is_alike = np.abs(shares[0] - shares[1]).sum() < _SAME_SHAPE
        (at_the_limit,) = piece.cone.values(online[None], need[None] * mode.multiple)
        return bool(is_alike and at_the_limit < self.limit * (1 + _SAME))

    def _fit(self, mode: NearMode, online: np.ndarray, need: np.ndarray) -> Piece:
        study, requirement = self.study, self.cases[mode.place]
        power_mw, mean = need @ study.needs.capacity_mw, study.uncertainty.mean
        strain = requirement.limit * mode.strain
        margin = mode_margin(requirement.grid, mode.v, strain, power_mw, mean, self.limit)
        labelling = self.case.labelling(study, self.cone_radius)
        features = piece_features(study)
        surrogate = fit_piece(
            study, features, neighbours(features, online, need), margin, labelling
        )
        cone = self.case.cone(study, surrogate)
        if self.is_narrowed:
            cone = cone._replace(spread=cone.spread * self.cone_radius / self.case.radius(study))
        self.fitted += 1
        moments = known_moments(surrogate) if cone.spread.size else None
        return Piece(surrogate, cone, moments, self.limit, outage=requirement.outage)
