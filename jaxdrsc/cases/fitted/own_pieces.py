"""A piece for an index of the user's own, which has no margins that are known to be linear.

The piece is trained on the boundary: each neighbouring commitment has its wind scaled until the
index just holds. So it is much the same however the index bends away from its limit.
"""

from dataclasses import replace

import numpy as np

from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.terms import Piece
from jaxdrsc.scheduling.model.surrogate import Cone
from jaxdrsc.stability.indices import index_values
from jaxdrsc.stability.requirement import index_requirement
from jaxdrsc.stability.worst_point.descent import least_found, local_minima
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.features import feature_values, piece_features
from jaxdrsc.surrogate.pieces import fit_piece, neighbours
from jaxdrsc.surrogate.probes import index_size, probe_commitments
from jaxdrsc.surrogate.training import TrainingSet
from jaxdrsc.uncertainty.propagation import known_moments

# A piece stands this far inside the boundary, so that finitely many close a curved one.
_INSET = 2e-3
_INSET_OF_ONE_GROUP = 1e-6
# The boundary is found by so many halvings of the wind, and by fewer at a probe.
_HALVINGS = 14
_PROBE_HALVINGS = 7
# A lift goes this share of the index's size further than it must, so that no probe seems to bind.
_OVER = 3e-4


class OwnPieces:
    """Fits the pieces of one index, in that index's units."""

    def __init__(self, study: Study, case: FittedCase) -> None:
        self.study, self.case, self.limit = study, case, case.limit(study)
        self._requirement = index_requirement(study)
        self._index, self._probes = self._requirement.index(), probe_commitments(study)
        self.features, self.size = piece_features(study, self._index.grid), index_size(study)
        self._inset = _INSET if len(study.needs.blocks) > 1 else _INSET_OF_ONE_GROUP

    def true_index(self, online: np.ndarray, need: np.ndarray, radius: float) -> np.ndarray:
        """The least that is found within the radius, for each row."""
        return least_found(self._requirement, self.study.needs.points(online, need), radius)

    def rejecting(self, online: np.ndarray, need: np.ndarray, radius: float) -> Piece:
        """It rejects this point, and agrees with the true index at its training points."""
        anchor = self._anchor(online, need, radius)
        worst, truth = self._worst(*anchor, radius)
        training = self._training(*anchor, worst)
        labelling = self.case.labelling(self.study)
        surrogate = fit_piece(self.study, self.features, training, self._index, labelling)
        cone, at = self.case.cone(self.study, surrogate), (training.online, training.wind[0])
        # Moments only approximate the worst p, so the coefficients are moved by what they miss.
        missed = np.nan_to_num(self._at(*at, worst) - cone.values(*at), posinf=0.0, neginf=0.0)
        shift = np.linalg.lstsq(feature_values(self.features, *at), missed)[0]
        points = np.array([anchor[0], online]), np.array([anchor[1], need])
        fitted = cone.shifted(shift).values(*points)
        excess = max(fitted[0] - truth if np.isfinite(truth) else 0.0, fitted[1] - self.limit)
        size = _wind_effect(cone.shifted(shift), *anchor)
        size = size if size > 1e-9 * self.size else self.size / 100
        shift[0] -= excess + self._inset * size
        shift += self._lift(cone.shifted(shift), *anchor, worst)
        cone = cone.shifted(shift)
        moments = replace(known_moments(surrogate), mean=cone.mean) if cone.spread.size else None
        return Piece(surrogate.shifted(shift), cone, moments, size)

    def _anchor(
        self, online: np.ndarray, need: np.ndarray, radius: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point with less of the same wind at which the true index just meets the limit.

        Where no wind is little enough, the point itself.
        """
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            holds = self.true_index(online[None], middle * need[None], radius)[0] >= self.limit
            low, high = (middle, high) if holds else (low, middle)
        return online, need * (high if low else 1.0)

    def _worst(
        self, online: np.ndarray, need: np.ndarray, radius: float
    ) -> tuple[np.ndarray, float]:
        """The p at which the index of one point is least, and that index."""
        point = self.study.needs.points(online, need)
        values, scores = local_minima(self._requirement, point, radius)
        least = int(np.nan_to_num(values, nan=np.inf).argmin())
        return self.study.uncertainty.at_scores(scores[least]), float(values[least])

    def _training(self, online: np.ndarray, need: np.ndarray, p: np.ndarray) -> TrainingSet:
        near = neighbours(self.features, online, need)
        is_switched = (near.online != online).any(axis=1)
        if is_switched.any():
            high = self._boundary(near.online[is_switched], need, p, _HALVINGS)[1]
            near.wind[0, is_switched] = high
        return near

    def _boundary(
        self, online: np.ndarray, need: np.ndarray, p: np.ndarray, halvings: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each commitment, multiples of this wind to either side of where the index just
        holds at p. They lie between none and full output."""
        ray = need / need.max() if need.any() else np.ones(len(need))
        low, high = np.zeros(len(online)), np.ones(len(online))
        for _ in range(halvings):
            middle = (low + high) / 2
            holds = self._at(online, np.outer(middle, ray), p) >= self.limit
            low, high = np.where(holds, middle, low), np.where(holds, high, middle)
        return np.outer(low, ray), np.outer(high, ray)

    def _lift(self, cone: Cone, online: np.ndarray, need: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The least coefficients that add so much for each switched status that safe probes pass.

        An index may gain more from two machines than from each alone, which a piece from single
        switches would miss.
        """
        from scipy.optimize import linprog  # slow to import

        winds = self._boundary(self._probes, need, p, _PROBE_HALVINGS)[0]
        short = (self.limit - cone.values(self._probes, winds)) / self.size
        singles = [k for k, feature in enumerate(cone.features) if len(feature.sources) == 1]
        sources = [cone.features[k].sources[0] for k in singles]
        switched = np.abs(self._probes - online)[:, sources]
        is_safe = self._at(self._probes, winds, p) >= self.limit
        lift = np.zeros(len(cone.mean))
        if (rejected := is_safe & (short > 0) & switched.any(axis=1)).any():
            each = linprog(np.ones(len(sources)), -switched[rejected], -short[rejected] - _OVER).x
            each = each * self.size
            lift[singles], lift[0] = each * (1 - 2 * online[sources]), each @ online[sources]
        return lift

    def _at(self, online: np.ndarray, need: np.ndarray, p: np.ndarray) -> np.ndarray:
        power_mw = (need @ self.study.needs.capacity_mw)[None]
        return np.asarray(index_values(self._index, online, power_mw, p))[0]


def _wind_effect(cone: Cone, online: np.ndarray, need: np.ndarray) -> float:
    """What this wind does to the fitted index. Unlike the limit, it ignores an index's offset."""
    calm, windy = feature_values(cone.features, np.array([online] * 2), np.array([0 * need, need]))
    return float(abs((windy - calm) @ cone.mean))
