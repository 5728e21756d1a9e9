"""How near one operating point is to its limit, as a function of standard scores z.

The parameters are p = μ + L·z, so |z| is the Mahalanobis distance. The limit state is negative
where the index is safe and positive where it fails. Searches see only this, and so serve every
index.
"""

from itertools import combinations
from typing import Any

import jax
import numpy as np

from jaxdrsc.audit.index.draws import draws_fail, index_at, seeded_draws
from jaxdrsc.audit.index.large import committed_grid
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex
from jaxdrsc.stability.reduction import unit
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points

# A search starts from so many modes, from mixtures of the very weakest, from so many tilts of the
# gradient, and for a user's index from a few rays at random.
_WEAKEST_MODES = 6
_MIXED_MODES = 3
_TILTS = 3
_RANDOM_RAYS = 8
# A user's index may explode far from the mean. With its slopes clipped, no square overflows.
_STEEPEST = 1e9
_value_and_slope = compiled(jax.value_and_grad(TrueIndex.__call__, argnums=3))


def reach(study: Study) -> float:
    """How far a search looks. A failure beyond is under a hundredth as likely as is allowed, and
    one for each plant would together be under half as likely."""
    multiple = max(12.0, np.sqrt(2 * len(study.farms)))
    return max(64.0, multiple / np.sqrt(1 - study.settings.stability.confidence))


class LimitState:
    """Scores have only the `size` directions that can move the index.

    `basis` (parameters, size) turns them into the scores of all parameters.
    """

    def __init__(
        self, requirement: Requirement, point: Points, live: np.ndarray, slopes: Any = None
    ) -> None:
        """The scores span the `live` parameters, or only those of these gradients in p."""
        self.requirement, self.point = requirement, point
        uncertainty = self.uncertainty = requirement.uncertainty
        self.reach, self.scale = reach(requirement.study), abs(requirement.limit) or 1.0
        self.limit, self.live = requirement.limit, live[uncertainty.std[live] > 0]
        self.basis = np.eye(len(uncertainty.mean))[:, self.live]
        if (uncertainty.correlation is not None or slopes is not None) and len(self.live):
            factor = uncertainty.factor
            rows = unit(factor[self.live] if slopes is None else slopes @ factor)
            _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
            self.basis = directions[sizes > 1e-7].T
        self.factor, self.size = uncertainty.factor @ self.basis, self.basis.shape[1]

    def parameters(self, scores: np.ndarray) -> np.ndarray:
        return np.maximum(self.uncertainty.mean + scores @ self.factor.T, self.uncertainty.floor)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.of_index(self.index(self.parameters(scores)))

    def at_mean(self) -> float:
        return float(self(np.zeros((1, self.size)))[0])

    def drawn_failures(self) -> np.ndarray:
        """The scores of failing draws, for an index whose rays could miss them."""
        return np.zeros((0, self.size))

    def of_index(self, index: np.ndarray) -> np.ndarray:
        """An index that is not a number fails."""
        shortfall = (self.limit - index) / self.scale
        return np.nan_to_num(shortfall, nan=1.0).clip(-_STEEPEST, _STEEPEST)

    def gradient_rays(self) -> np.ndarray:
        """The gradient, and the gradient tilted in the directions in which the limit curves
        most towards the mean, as it does where a mode's shape shifts with the reactances."""
        slope, axes = unit(self.linearised(np.zeros((1, self.size)))[1]), np.eye(self.size)
        turns = unit(self.linearised(axes)[1]) - slope
        curvatures, directions = np.linalg.eigh(turns + turns.T)
        tilts = directions.T[curvatures > 1e-9][-_TILTS:]
        return unit(np.vstack([slope, slope + tilts, slope - tilts]))

    def index(self, p: np.ndarray) -> np.ndarray:
        return index_at(self.requirement, self.point, p)

    def linearised(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limit state and its gradient at each row of `scores`."""
        return self(scores), np.zeros(scores.shape)

    def rays(self) -> np.ndarray:
        """Unit directions in which to start looking for a failure."""
        return np.eye(self.size)


class RatioState(LimitState):
    """limit/ratio − 1, which is nearly linear in the reactances."""

    def __init__(self, requirement: Requirement, point: Points) -> None:
        self.load, uncertainty = requirement.equivalent_mw(point), requirement.uncertainty
        whole = committed_grid(requirement, point.online, self.load)
        self.grid = whole.for_search(self.load, requirement.limit, reach(requirement.study))
        self.factors = np.arange(uncertainty.reactances, len(uncertainty.mean))
        live = np.append(self.grid.live, self.factors)
        super().__init__(requirement, point, live, self.grid.directions)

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

    def rays(self) -> np.ndarray:
        """Against the weakest modes, each site alone, and mixtures of the very weakest modes.

        A site alone finds a mode that is strong at the mean but very uncertain. Mixtures part
        the sites of a symmetric grid, where every mode at the mean points to the same saddle.
        """
        mean, patterns = self.uncertainty.mean[None], self.grid.starts
        weakness, modes, response = self.grid.modes(self.load, mean)
        if self.grid.coupled:
            modes = modes[0].T[::-1]
            pairs = combinations(modes[:_MIXED_MODES], 2)
            mixtures = [a + sign * b for a, b in pairs for sign in (1, -1)]
            patterns = unit(np.vstack([modes[:_WEAKEST_MODES], patterns, *mixtures]))
        slopes = self.slopes(mean, response, patterns, weakness.max())
        return np.vstack([unit(slopes @ self.factor), self.gradient_rays()])


class OwnState(LimitState):
    """The shortfall of a user's index, of which only values and gradients are known."""

    def __init__(self, requirement: Requirement, point: Points) -> None:
        super().__init__(requirement, point, np.arange(len(requirement.uncertainty.mean)))
        self._index = requirement.index()
        # Tolerances are in units of the index's own variation, whatever its scale and offset.
        at_mean = self.linearised(np.zeros((1, self.size)))
        value, slope = (np.nan_to_num(part[0]) for part in at_mean)
        size = self.scale * max(min(abs(value), 1e6), 10 * float(np.linalg.norm(slope)))
        self.scale = max(size, 1e-4 * abs(self.limit)) or 1.0

    def drawn_failures(self) -> np.ndarray:
        chunks = seeded_draws(self.requirement.study)
        p = np.vstack([p[draws_fail(self.requirement, self.point, p)] for _, p in chunks])
        return (p - self.uncertainty.mean) @ np.linalg.pinv(self.factor).T

    def linearised(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self.point.online, self.point.power_mw
        pairs = [_value_and_slope(self._index, *point, p) for p in self.parameters(scores)]
        index, slopes = (np.array(part) for part in zip(*pairs, strict=True))
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0).clip(-1e200, 1e200) @ self.factor
        scale = np.abs(slopes).max(axis=1, keepdims=True, initial=0.0) / _STEEPEST
        return self.of_index(index), -slopes / np.maximum(scale, self.scale)

    def rays(self) -> np.ndarray:
        """Along the gradient, each parameter alone in both senses, and a few at random."""
        along, alone = self.gradient_rays(), self.factor[self.live]
        random = np.random.default_rng(0).normal(size=(_RANDOM_RAYS, self.size))
        return unit(np.vstack([along, -along[0], alone, -alone, random]))


def limit_state(requirement: Requirement, point: Points) -> LimitState:
    point = point.after(requirement.outage)
    if not requirement.is_ratio:
        return OwnState(requirement, point)
    if requirement.equivalent_mw(point).any() and point.online.any():
        return RatioState(requirement, point)
    # Without output a ratio is infinite, and without a source it is 0, whatever p is.
    return LimitState(requirement, point, np.arange(0))
