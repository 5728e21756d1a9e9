"""How near one operating point is to its limit, as a function of standard scores z.

The parameters are p = μ + L·z, so |z| is the Mahalanobis distance. The limit state is negative
where the index is safe and positive where it fails. Searches see only this, and so serve every
index.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import combinations
from typing import Any

import jax
import numpy as np

from jaxdrsc.audit.index.draws import index_at
from jaxdrsc.audit.index.large import ProjectedGrid, bounded_ratios
from jaxdrsc.audit.index.ratios import CommittedGrid
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points

_WEAKEST_MODES, _MIXED_MODES = 6, 3
_RANDOM_RAYS, _TILTS = 8, 3
_value_and_slope = compiled(jax.value_and_grad(TrueIndex.__call__, argnums=3))


def reach(study: Study) -> float:
    """How far a search looks. A failure beyond is under a hundredth as likely as is allowed."""
    return max(64.0, 12 / np.sqrt(1 - study.settings.stability.confidence))


class LimitState(ABC):
    """Scores have only the `size` directions that can move the index.

    `basis` (parameters, size) turns them into the scores of all parameters.
    """

    def __init__(
        self, requirement: Requirement, live: np.ndarray, slopes: np.ndarray | None = None
    ) -> None:
        """The scores span the `live` parameters, or only those of these gradients in p."""
        uncertainty = self.uncertainty = requirement.uncertainty
        self.reach, self.scale = reach(requirement.study), abs(requirement.limit) or 1.0
        self.limit, self.live = requirement.limit, live[uncertainty.std[live] > 0]
        self.basis = np.eye(len(uncertainty.mean))[:, self.live]
        if (uncertainty.correlation is not None or slopes is not None) and len(self.live):
            rows = unit(
                uncertainty.factor[self.live] if slopes is None else slopes @ uncertainty.factor
            )
            _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
            self.basis = directions[sizes > 1e-7].T
        self.factor, self.size = uncertainty.factor @ self.basis, self.basis.shape[1]

    def parameters(self, scores: np.ndarray) -> np.ndarray:
        return np.maximum(self.uncertainty.mean + scores @ self.factor.T, self.uncertainty.floor)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.of_index(self.index(self.parameters(scores)))

    def at_mean(self) -> float:
        return float(self(np.zeros((1, self.size)))[0])

    def fails(self, p: np.ndarray) -> np.ndarray:
        return ~(self.index(p) >= self.limit)

    def sampler(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """A map from its scores to those in which to draw, and which rows of those fail."""
        return np.eye(self.size), lambda scores: self.fails(self.parameters(scores))

    def of_index(self, index: np.ndarray) -> np.ndarray:
        """An index that is not a number fails."""
        shortfall = (self.limit - index) / self.scale
        return np.nan_to_num(shortfall, nan=1.0).clip(-1e9, 1e9)

    def gradient_rays(self) -> np.ndarray:
        """The gradient, and the gradient tilted in the directions in which the limit curves
        most towards the mean, as it does where a mode's shape shifts with the reactances."""
        slope, axes = unit(self.linearised(np.zeros((1, self.size)))[1]), np.eye(self.size)
        turns = unit(self.linearised(axes)[1]) - slope
        curvatures, directions = np.linalg.eigh(turns + turns.T)
        tilts = directions.T[curvatures > 1e-9][-_TILTS:]
        return unit(np.vstack([slope, slope + tilts, slope - tilts]))

    @abstractmethod
    def index(self, p: np.ndarray) -> np.ndarray:
        """The true index for each row of `p`."""

    @abstractmethod
    def linearised(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limit state and its gradient at each row of `scores`."""

    @abstractmethod
    def rays(self) -> np.ndarray:
        """Unit directions in which to start looking for a failure."""


class RatioState(LimitState):
    """limit/ratio − 1, which is nearly linear in the reactances."""

    def __init__(self, requirement: Requirement, point: Points) -> None:
        self.load, slopes = requirement.equivalent_mw(point), None
        self.grid = self._whole = CommittedGrid(requirement, point.online, self.load)
        if self.grid.is_large:
            self.grid = ProjectedGrid(self._whole, self.load, requirement.limit)
            slopes = self.grid.directions
        uncertainty = requirement.uncertainty
        self.factors = np.arange(uncertainty.reactances, len(uncertainty.mean))
        super().__init__(requirement, np.append(self.grid.live, self.factors), slopes)

    def fails(self, p: np.ndarray) -> np.ndarray:
        if not isinstance(self.grid, ProjectedGrid):
            return super().fails(p)
        failing = ~(self.grid.least_ratios(p) >= self.limit * (1 + 1e-9))
        failing[failing] = super().fails(p[failing])
        return failing

    def sampler(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """A projection errs towards safety, so the draws take every parameter and the whole
        grid."""
        if not self._whole.is_large:
            return super().sampler()

        def fails(scores: np.ndarray) -> np.ndarray:
            p, limits = self.uncertainty.at_scores(scores), np.array([self.limit])
            return ~(bounded_ratios(self._whole, self.load, p, limits) >= self.limit)

        return self.basis.T, fails

    def index(self, p: np.ndarray) -> np.ndarray:
        return self.grid.ratios(self.load[None], p)[0]

    def of_index(self, index: np.ndarray) -> np.ndarray:
        return self.limit / np.maximum(index, 1e-9 * self.limit) - 1

    def linearised(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = self.parameters(scores)
        weakness, modes, response = self.grid.modes(self.load, p)
        weakest, top = modes[np.arange(len(p)), :, weakness.argmax(axis=1)], weakness.max(axis=1)
        return self.limit * top - 1, self.slopes(p, response, weakest, top) @ self.factor

    def slopes(
        self, p: np.ndarray, response: np.ndarray, patterns: np.ndarray, weakness: Any
    ) -> np.ndarray:
        """The gradient in p of the limit state of each pattern of injections, if it is a mode."""
        grid, slopes = self.grid, np.zeros((len(patterns), p.shape[1]))
        slopes[:, grid.live] = (response @ patterns[:, :, None])[:, :, 0] ** 2
        if grid.scaling is not None:
            per_need = np.reshape(weakness, (-1, 1)) * patterns**2 / grid.needs(self.load, p)
            slopes[:, self.factors] = (per_need @ grid.siting.T * self.load) @ grid.scaling
        return self.limit * slopes

    def patterns(self) -> np.ndarray:
        """The weakest modes, each site alone, and mixtures of the very weakest modes.

        A site alone finds a mode that is strong at the mean but very uncertain. Mixtures part
        the sites of a symmetric grid, where every mode at the mean points to the same saddle.
        """
        sites = np.eye(self.grid.sites)
        if not self.grid.coupled or len(sites) == 1:
            return sites
        modes = self.grid.modes(self.load, self.uncertainty.mean[None])[1][0].T[::-1]
        pairs = combinations(modes[:_MIXED_MODES], 2)
        mixtures = [a + sign * b for a, b in pairs for sign in (1, -1)]
        return unit(np.vstack([modes[:_WEAKEST_MODES], sites, mixtures]))

    def rays(self) -> np.ndarray:
        mean = self.uncertainty.mean[None]
        weakness, _, response = self.grid.modes(self.load, mean)
        slopes = self.slopes(mean, response, self.patterns(), weakness.max())
        return np.vstack([unit(slopes @ self.factor), self.gradient_rays()])


class OwnState(LimitState):
    """The shortfall of a user's index, of which only values and gradients are known."""

    def __init__(self, requirement: Requirement, point: Points) -> None:
        super().__init__(requirement, np.arange(len(requirement.uncertainty.mean)))
        self._requirement, self._point, self._index = requirement, point, requirement.index()
        # Tolerances are in units of the index's own variation, whatever its scale and offset.
        value, slope = (
            np.nan_to_num(part[0]) for part in self.linearised(np.zeros((1, self.size)))
        )
        size = self.scale * max(min(abs(value), 1e6), 10 * float(np.linalg.norm(slope)))
        self.scale = max(size, 1e-4 * abs(self.limit)) or 1.0

    def index(self, p: np.ndarray) -> np.ndarray:
        return index_at(self._requirement, self._point, p)

    def linearised(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self._point.online, self._point.power_mw
        pairs = [_value_and_slope(self._index, *point, p) for p in self.parameters(scores)]
        index, slopes = (np.array(part) for part in zip(*pairs, strict=True))
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0) / self.scale
        return self.of_index(index), -slopes @ self.factor

    def rays(self) -> np.ndarray:
        """Along the gradient, each parameter alone in both senses, and a few at random."""
        along, alone = self.gradient_rays(), self.factor[self.live]
        random = np.random.default_rng(0).normal(size=(_RANDOM_RAYS, self.size))
        return unit(np.vstack([along, -along[0], alone, -alone, random]))


class FixedState(LimitState):
    """A ratio with no output is infinite, and one with output but no source is 0."""

    def __init__(self, requirement: Requirement, value: float) -> None:
        super().__init__(requirement, np.arange(0))
        self._value = value

    def index(self, p: np.ndarray) -> np.ndarray:
        return np.full(len(p), self._value)

    def linearised(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self(scores), np.zeros(scores.shape)

    def rays(self) -> np.ndarray:
        return np.zeros((0, 0))


def limit_state(requirement: Requirement, point: Points) -> LimitState:
    point = point.after(requirement.outage)
    if not requirement.is_ratio:
        return OwnState(requirement, point)
    if not requirement.equivalent_mw(point).any():
        return FixedState(requirement, np.inf)
    return RatioState(requirement, point) if point.online.any() else FixedState(requirement, 0.0)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)
