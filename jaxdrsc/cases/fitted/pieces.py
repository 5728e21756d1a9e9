"""A surrogate constraint that gains a piece wherever the true index rejects a dispatch."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from threading import RLock

import numpy as np

from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.terms import Piece
from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import Cone, SurrogateConstraint
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.stability.indices import index_values
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.points import Points
from jaxdrsc.surrogate.features import feature_values
from jaxdrsc.surrogate.pieces import PieceFitter
from jaxdrsc.surrogate.training import all_commitments
from jaxdrsc.uncertainty.propagation import known_moments

# A piece stands this far inside the boundary, so that finitely many close a curved one.
_INSET = 2e-3
_INSET_OF_ONE_GROUP = 1e-6
# A piece that binds where the true index has this much room is fitted again.
SLACK = 0.01
# A piece binds where it is less than this fraction above the limit.
BINDING = 1e-4
# One dispatch gains at most this many pieces before it is solved again.
_AT_ONCE = 4
# The anchor of a user's index is found to within 2⁻¹⁴ of the rejected output.
_HALVINGS = 14
# A piece of a user's index is tried on this many commitments.
_PROBES = 128


class RefinedConstraint(SurrogateConstraint):
    """The true index must reach the case's limit at every p within `radius` of the mean,
    and the same share of the security limit after each listed outage.

    Pieces are only added while a search runs, so its cuts and its bound stay valid.
    """

    is_conic, needs_cuts, grows = False, True, True

    def __init__(self, study: Study, case: FittedCase, options: Options) -> None:
        self.study, self.case, self.options = study, case, options.started()
        self.limit, self.radius = case.limit(study), case.radius(study)
        self._fitter, self._cases = PieceFitter(study, case.labelling(study)), contingencies(study)
        self._inset = _INSET if len(study.needs.blocks) > 1 else _INSET_OF_ONE_GROUP
        self._scale, self._lock, self._fitting = self._size_of_index(), RLock(), RLock()
        self.keep([])

    @property
    def scale(self) -> float:
        return self._scale

    def keep(self, pieces: Sequence[Piece]) -> None:
        """Replace all pieces. A first cone that always holds stands in while there are none."""
        features = self._fitter.features
        always = (np.arange(len(features)) == 0) * (self.limit + 1e3 * self.scale)
        with self._lock:
            self.pieces = list(pieces)
            cones = [Cone(features, always, np.zeros((len(features), 0)))]
            self._hold(cones + [piece.cone for piece in pieces])

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        with self._lock:
            return super().cuts(layout, x, precision, thorough)

    def with_outages_of(self, study: Study) -> Stability:
        variant = RefinedConstraint(study, self.case, self.options)
        variant.keep([piece for piece in self.pieces if piece.outage in (INTACT, *study.outages)])
        return variant

    def values(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        with self._lock:
            return super().values(online, need)

    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """Rows that meet every piece go on to the true index."""
        if (short := super().shortfall(online, need)).any():
            return short
        truth = self._add_pieces(online, need, self.limit)
        short = 1e-9 * (truth < self.limit)
        if self._fitter.index.is_ratio and not self._has_time():  # no piece will come
            short = (self.limit / np.maximum(truth, 1e-9 * self.limit) - 1).clip(0)
        return np.maximum(super().shortfall(online, need), short)

    def anticipate(self, online: np.ndarray, need: np.ndarray) -> bool:
        """Only a ratio has a value at fractional statuses."""
        before = self.revision
        if self._fitter.index.is_ratio:
            self._add_pieces(online.clip(0, 1), need.clip(0), self.limit - SLACK * self.scale)
        return self.revision > before

    def true_index(
        self, online: np.ndarray, need: np.ndarray, enough: float = np.inf
    ) -> np.ndarray:
        with self._fitting:
            return self._judged(online, need, enough)[0]

    def _judged(
        self, online: np.ndarray, need: np.ndarray, enough: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true index of each row, and the contingency in which it is least."""
        least = self._cases.least(self.study.needs.points(online, need), self.radius, enough)
        return least.proven, least.place

    def _has_time(self) -> bool:
        return self.options.budget.left_to_dispatch() > 0

    def met_by(self, online: np.ndarray, need: np.ndarray) -> tuple[Piece, ...]:
        """The pieces that accept all these rows, with the tightest first."""
        least = self.values(online, need)[:, 1:].min(axis=0)
        order = np.argsort(least, kind="stable")
        return tuple(self.pieces[j] for j in order if least[j] >= self.limit)

    def too_strict(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """Which pieces bind at a row where the true index has room."""
        roomy = self.limit + SLACK * np.array([piece.size for piece in self.pieces])
        has_room = self.true_index(online, need, roomy.max(initial=self.limit))[:, None] >= roomy
        binding = self.values(online, need)[:, 1:] < self.limit + BINDING * self.scale
        return (binding & has_room).sum(axis=0) > 0

    def _add_pieces(self, online: np.ndarray, need: np.ndarray, least: float) -> np.ndarray:
        """For the worst few rows whose true index is below `least`. Returns every row's."""
        with self._fitting:
            (truth, places), last = self._judged(online, need, least), self.revision + _AT_ONCE
            for row in np.argsort(truth)[: (truth < least).sum()]:
                fitted = self.values(online[[row]], need[[row]]).min()
                is_accepted = fitted >= (self.limit + least) / 2
                if is_accepted and self.revision < last and self._has_time():
                    self.options.progress(f"fitting piece {self.revision + 1} of the surrogate")
                    piece = self._piece_through(online[row], need[row], self._cases[places[row]])
                    self.keep([*self.pieces, piece])
                    self.revision += 1
        return truth

    def _piece_through(
        self, online: np.ndarray, need: np.ndarray, requirement: Requirement
    ) -> Piece:
        """Its backoff makes it agree with the true index at its anchor, and reject the point."""
        anchor = self._anchor(online, need, requirement)
        surrogate = self._fitter.fit(*anchor, requirement.index(self.study.limit))
        cone = self.case.cone(self.study, surrogate)
        points = np.array([anchor[0], online]), np.array([anchor[1], need])
        fitted = SurrogateConstraint([cone], self.limit).values(*points)[:, 0]
        truth = self._after(requirement, *anchor)
        excess = max(fitted[0] - truth if np.isfinite(truth) else 0.0, fitted[1] - self.limit)
        size = wind_effect(cone, *anchor) or self.scale / 100
        shift = -(excess + self._inset * size) * (np.arange(len(cone.mean)) == 0)
        if not self._fitter.index.is_ratio:
            shift += self._lift(cone._replace(mean=cone.mean + shift), *anchor, truth)
        cone = cone._replace(mean=cone.mean + shift)
        moments = replace(known_moments(surrogate), mean=cone.mean) if cone.spread.size else None
        return Piece(surrogate.shifted(shift), cone, moments, size, outage=requirement.outage)

    def _after(self, requirement: Requirement, online: np.ndarray, need: np.ndarray) -> float:
        """The index of one point in one contingency, scaled to the intact grid's limit."""
        point = self.study.needs.points(online[None], need[None])
        value = float(Contingencies([requirement]).least(point, self.radius).proven[0])
        return value * self.study.limit / requirement.limit if requirement.is_ratio else value

    def _lift(self, cone: Cone, online: np.ndarray, need: np.ndarray, truth: float) -> np.ndarray:
        """Coefficients that add so much for each switched status that safe commitments pass.

        A user's index may gain more from two machines than from each alone, which a piece from
        single switches would miss.
        """
        statuses = np.vstack([online, *[self._probes] * 3])
        winds = np.vstack([need, np.outer(np.repeat([0.0, 0.5, 1.0], len(self._probes)), need)])
        at_mean = self._at_the_mean(statuses, winds)
        allowance = at_mean[0] - truth if np.isfinite(truth) else 0.0
        switches = np.abs(statuses - online).sum(axis=1)
        safe = (at_mean - allowance >= self.limit) & (switches > 0)
        short = self.limit - SurrogateConstraint([cone], self.limit).values(statuses, winds)[:, 0]
        each = np.max(short[safe] / switches[safe], initial=0.0) * (1 + BINDING)
        lift = np.array(
            [1 - 2 * online[f.sources[0]] if len(f.sources) == 1 else 0.0 for f in cone.features]
        )
        lift[0] = (lift < 0).sum()
        return each * lift

    @cached_property
    def _probes(self) -> np.ndarray:
        """Every commitment, or else a seeded few that include the one with all online."""
        study, rng = self.study, np.random.default_rng(0)
        if 2 ** len(study.switchable) <= _PROBES:
            return all_commitments(study)
        online = np.ones((_PROBES, len(study.sources)))
        online[1:, list(study.switchable)] = rng.random(
            (_PROBES - 1, len(study.switchable))
        ) < rng.random((_PROBES - 1, 1))
        return online

    def _at_the_mean(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        power_mw = (need @ self.study.needs.capacity_mw)[None]
        mean = self.study.uncertainty.mean
        return np.asarray(index_values(self._fitter.index, online, power_mw, mean))[0]

    def _anchor(
        self, online: np.ndarray, need: np.ndarray, requirement: Requirement
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point with less of the same wind at which the true index just meets the limit."""

        def at(scale: float) -> float:
            return self._after(requirement, online, scale * need)

        if self._fitter.index.is_ratio:
            online, need = self._with_a_ratio(online, need, requirement)
            return online, need * at(1.0) / self.limit
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if at(middle) >= self.limit else (low, middle)
        return online, need * (high if low else 1.0)

    def _with_a_ratio(
        self, online: np.ndarray, need: np.ndarray, requirement: Requirement
    ) -> tuple[np.ndarray, np.ndarray]:
        """With no source left a ratio is 0 whatever the need, so the weakest one is started."""
        study, outage = self.study, requirement.outage
        full = Points.at_full_output(np.ones(len(online)), study.needs.capacity_mw)
        surviving = full.after(outage)
        left, capacity = surviving.online, surviving.power_mw
        if not left.any():
            raise StudyError(
                f"the outage of {outage.name} leaves no source, so no gfl unit may run and there "
                "is no index to fit; take it out of security.outages, or use an exact case"
            )
        if (online * left).max() < 1e-3:
            weakest = np.argmax(left * [unit.x_pu for unit in study.sources])
            online = np.eye(len(online))[weakest] + online * (1 - left)
        return online, need * capacity.any(axis=1)

    def _size_of_index(self) -> float:
        """A user's index may have any offset, so its size is how far it is from its limit."""
        if self._fitter.index.is_ratio:
            return self.limit
        winds = np.full((len(self._probes), len(self.study.needs.blocks)), 0.5)
        distances = np.abs(self._at_the_mean(self._probes, winds) - self.limit)
        distances = distances[np.isfinite(distances) & (distances > 0)]
        return float(np.median(distances)) if len(distances) else 1.0


def wind_effect(cone: Cone, online: np.ndarray, need: np.ndarray) -> float:
    """What this wind does to the fitted index. Unlike the limit, it ignores an index's offset."""
    calm, windy = feature_values(cone.features, np.array([online] * 2), np.array([0 * need, need]))
    return float(abs((windy - calm) @ cone.mean))
