"""The weakest modes as the cones on their margins see them.

A mode's margin is linear in φ, which holds 1/x for each reactance and each converter's factor. So
its mean less k deviations is its least value over the ellipsoid of the moments of φ. A search of
that ellipsoid finds the mode whose cone is tightest, without a fit of every mode that it passes.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.stability.reduction import unit
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid


class LinearMoments(NamedTuple):
    """The mean of φ, and a factor of its covariance."""

    mean: np.ndarray
    factor: np.ndarray

    @property
    def std(self) -> np.ndarray:
        return np.linalg.norm(self.factor, axis=1)


class MomentEllipsoid(Ellipsoid):
    """Scores z stand for φ = mean + factor·z. Within the radius, every 1/x must stay positive."""

    def __init__(self, requirement: Requirement, moments: LinearMoments) -> None:
        super().__init__(requirement)
        self._mean, self._std = moments.mean, moments.std
        self._factor = self.backend.compact(moments.factor)
        self._harm = np.where(self.is_factor, 1.0, -1.0)

    def parameters(self, scores: np.ndarray) -> np.ndarray:
        moves = scores.reshape(-1, scores.shape[-1]) @ self._factor.T
        return self._of_linear(self._mean + moves.reshape(scores.shape))

    def corner(self, radius: Any) -> np.ndarray:
        return self._of_linear(self._mean + np.multiply.outer(radius, self._harm * self._std))

    def most_fall(self, radius: Any) -> Any:
        rise = (self.corner(radius) / self.uncertainty.mean).max(axis=-1)
        return np.maximum(rise ** (1 + self.is_factor.any()), super().most_fall(radius))

    def worst_scores(
        self, weights: np.ndarray, radius: np.ndarray, steps: int, start: np.ndarray | None = None
    ) -> np.ndarray:
        """The terms are linear in the scores, so their least takes no steps to find."""
        return radius[..., None] * unit((self._harm * weights) @ self._factor)

    def falls(self, weights: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
        """For Taylor moments, with which φ = 1/μ + σ²/μ³ − σ·y/μ² for a reactance μ + σ·y."""
        mean, std = self.uncertainty.mean, self.uncertainty.std
        along = self.uncertainty.root @ self.worst_scores(weights, np.ones(()), 0)
        is_plain = self.is_factor | (self._std == 0)
        first, cv = self.fall(weights, mean), np.where(is_plain, 0.0, std / mean)
        by_mean = first * (1 + 3 * cv**2 - 2 * cv * radius * along)
        return by_mean, first * (radius * along - 2 * cv), float(first @ (std * along))

    def _of_linear(self, linear: np.ndarray) -> np.ndarray:
        return np.divide(1, linear, out=linear, where=~self.is_factor)
