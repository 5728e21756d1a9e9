"""A proof that gSCR is at least γ at every p of an ellipsoid.

1/p lies above its tangent at any p̂ > 0. So with p = μ + Lz it is enough that

    M ⪰ Σ (Lz)_i e_i e_iᵀ / p̂_i²,   where   M = B + Σ (2/p̂_i − μ_i/p̂_i²) e_i e_iᵀ − γP.

With f_i = M^(−½) e_i / p̂_i this says that Σ (Lz)_i (f_iᵀv)² ≤ 1 for every unit v. The left side is
linear in z and in vvᵀ, so a norm that is 1 at every vvᵀ bounds it by one eigenvalue.

A factor on the needs enters P linearly, so each site that it scales is one more e_i.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, solve_triangular

from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.points import Points

_NEARLY_CRITICAL = (0.01, 0.1)
_MOST_AXES, _MOST_OVERLAP = 48, 0.99
_STEPS, _PRECISION, _NEAR_ENOUGH = 40, 1e-10, 1e-8
_POWER_STEPS = 3


class Proof(NamedTuple):
    """For each point, the least gSCR in the ellipsoid lies between `proven` and `found`."""

    proven: np.ndarray
    found: np.ndarray


def prove(
    ellipsoid: Ellipsoid,
    points: Points,
    radius: float | np.ndarray,
    enough: float = np.inf,
) -> Proof:
    """A proof stops at `enough`. Where one falls short, the search starts from every site too."""
    radii = np.broadcast_to(radius, len(points)) * ellipsoid.uncertainty.std.any()
    proven, found = np.zeros(len(points)), np.full(len(points), np.inf)
    rows = np.arange(len(points))
    if ellipsoid.backend.is_slow and enough < np.inf:
        found = ellipsoid.weakest(points, 0.0, 1).gscr[:, 0]
        proven = np.where(found >= enough * ellipsoid.most_fall(radii), enough, 0.0)
        rows = np.flatnonzero(proven < enough)
    for everywhere in (False, True) if len(rows) else ():
        modes = ellipsoid.weakest(points[rows], radii[rows], 3, None, 1e-10, everywhere)
        found[rows] = np.minimum(found[rows], modes.gscr.min(axis=1))
        for row, ratios, scores in zip(rows, modes.gscr, modes.scores, strict=True):
            if radii[row] == 0 or not 0 < found[row] < np.inf:
                proven[row] = found[row]
                continue
            point = _Point(ellipsoid, points[row], radii[row])
            goal = min(enough, found[row] * (1 - _PRECISION))
            proven[row] = max(proven[row], point.best_proof(ratios, scores, goal))
        rows = np.flatnonzero(proven < np.minimum(enough, found * (1 - 1e-4)))
        if not len(rows):
            break
    return Proof(proven, found)


class _Attempt(NamedTuple):
    """The tangent point p̂, and the arguments of `_reshaping` if it is used."""

    tangent: np.ndarray
    shift: np.ndarray | None = None
    leaders: int = 0


class _Point:
    """One operating point, with only the uncertain elements that are in service."""

    def __init__(self, ellipsoid: Ellipsoid, point: Points, radius: float) -> None:
        self.ellipsoid, self.status = ellipsoid, ellipsoid.statuses(point.online)
        self.equivalent_mw, self.radius = ellipsoid.requirement.equivalent_mw(point), radius

    def best_proof(self, ratios: np.ndarray, scores: np.ndarray, goal: float) -> float:
        """The highest γ, up to `goal`, that any of a few tangent points proves."""
        points, best = self.ellipsoid.parameters(scores), 0.0
        attempts = list(self._attempts(ratios, points))
        if any(self._bound(goal, attempt) <= 1 for attempt in attempts):
            return goal
        for attempt in attempts:
            best = max(best, self._highest(best * (1 + 1e-8), goal, attempt))
            if best >= goal * (1 - _NEAR_ENOUGH):
                return best
        return max(best, min(self._at_the_corner(), goal))

    def _attempts(self, ratios: np.ndarray, points: np.ndarray) -> Iterator[_Attempt]:
        worst, mean = points[ratios.argmin()], self.ellipsoid.uncertainty.mean
        yield _Attempt(worst, worst - mean, 1)
        # Unequal weights keep the axes of identical sites apart.
        uneven = np.linspace(1, 2, len(mean))
        for nearness in _NEARLY_CRITICAL:
            highest = points[ratios <= ratios.min() * (1 + nearness)].max(axis=0)
            yield _Attempt(highest)
            yield _Attempt(highest, worst - mean, _MOST_AXES)
            yield _Attempt(highest, uneven * (highest - mean), _MOST_AXES)
        # Far from its p̂ a tangent turns negative, which matters at a large CV.
        yield _Attempt(np.maximum(highest, (mean + self.ellipsoid.corner(self.radius)) / 2))

    def _at_the_corner(self) -> float:
        """gSCR falls as any parameter rises, so the enclosing box's corner is a bound too."""
        ellipsoid, corner = self.ellipsoid, self.ellipsoid.corner(self.radius)
        matrix = ellipsoid.admittance((self.status / corner)[None])[0]
        needs = ellipsoid.needs(self.equivalent_mw, corner)
        needs = np.pad(needs, (len(matrix) - len(needs), 0))
        return 1 / eigh(np.diag(needs), matrix, eigvals_only=True)[-1]

    def _highest(self, low: float, high: float, attempt: _Attempt) -> float:
        """A γ that is proven, or 0. 1/bound is nearly linear in γ, which suits false position."""

        def slack(gamma: float) -> float:
            return 1 / max(self._bound(gamma, attempt), 1e-300) - 1

        at_high, at_low = slack(high), -1.0
        for trial in (max(low, 0.9 * high), low):
            if (at_low := slack(trial)) >= 0 or trial == low:
                low = trial
                break
        if at_low < 0:
            return 0.0
        for _ in range(_STEPS):
            if at_low < 1e-8 or high - low < _PRECISION * high:
                break
            middle = low + (high - low) * at_low / (at_low - min(at_high, 0.0)) * (1 - 1e-3)
            if (value := slack(middle)) >= 0:
                low, at_low = middle, value
            else:
                high, at_high, at_low = middle, value, at_low / 2
        return low

    def _bound(self, gamma: float, attempt: _Attempt) -> float:
        """A bound on Σ (Lz)_i (f_iᵀv)² over the ellipsoid. γ is proven if it is at most 1."""
        tangent, shift, leaders = attempt
        needed_mw = gamma * self.equivalent_mw
        matrix, columns, owner, _ = self.ellipsoid.elements(self.status, needed_mw, tangent)
        try:
            root = cholesky(matrix, lower=True, check_finite=False)
        except LinAlgError:
            return np.inf
        factor = self.radius * self.ellipsoid.uncertainty.factor[owner]
        if not (factor := factor[:, factor.any(axis=0)]).size:
            return 0.0
        factor = self.ellipsoid.backend.compact(factor)
        f = solve_triangular(root, columns, lower=True, check_finite=False)
        gram = (f.T @ f) ** 2
        if shift is not None:
            gram += _reshaping(f, shift[owner], factor, leaders)
        return float(np.sqrt(max(np.linalg.eigvalsh(factor.T @ gram @ factor)[-1], 0.0)))


def _leading_axes(f: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Any orthonormal axes give a valid norm, so with many nodes a few power steps will do."""
    if len(f) <= _POWER_STEPS * _MOST_AXES:  # the steps would cost more than the exact axes
        return np.linalg.eigh((f * shift) @ f.T)[1][:, ::-1][:, :_MOST_AXES]
    span = f[:, np.argsort(-np.abs(shift) * (f**2).sum(axis=0))[:_MOST_AXES]]
    for _ in range(_POWER_STEPS):
        span = np.linalg.qr(f @ (shift[:, None] * (f.T @ span))).Q
    reduced = span.T @ f
    return span @ np.linalg.eigh((reduced * shift) @ reduced.T)[1][:, ::-1]


def _reshaping(f: np.ndarray, shift: np.ndarray, factor: np.ndarray, leaders: int) -> np.ndarray:
    """What the Gram matrix gains from a norm that is exact at the critical modes, for ‖X‖².

    X_aa·X_bb − X_ab² is zero at every X = vvᵀ, so 2c_ab times it may be added. The axes are the
    eigenvectors of the perturbation `shift`. With c_ab the overlap of the risks of axes a and b,
    they no longer add to each other. Only pairs with one of the first `leaders` axes get a c.
    """
    axes = _leading_axes(f, shift).T @ f
    risks = axes**2 @ factor
    c = risks @ risks.T / max((risks**2).sum(axis=1).max(), 1e-300)
    c[leaders:, leaders:] = 0.0
    np.fill_diagonal(c, 0.0)
    # The norm must stay positive definite, on the diagonal of X and off it.
    c /= max(c.max() / _MOST_OVERLAP, -np.linalg.eigvalsh(c)[0] / _MOST_OVERLAP, 1.0)
    a, b = np.nonzero(np.triu(c))
    across, along, ones = axes[a] * axes[b], axes**2, np.eye(len(c))
    off_diagonal = 2 * (across.T * (c[a, b] / (1 - c[a, b]))) @ across
    return off_diagonal + along.T @ (np.linalg.inv(ones + c) - ones) @ along
