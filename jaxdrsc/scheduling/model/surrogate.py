"""The surrogate's constraint: μᵀX − ‖SᵀX‖ ≥ limit, with S = k_η·factor, or linear if S is None."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts, no_cuts
from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.surrogate.features import Feature, feature_values

_TOLERANCE = 2e-6


class SurrogateConstraint(Stability):
    def __init__(
        self,
        features: tuple[Feature, ...],
        mean: np.ndarray,
        limit: float,
        spread: np.ndarray | None = None,
    ) -> None:
        self.features, self.mean, self.limit = features, mean, limit
        self.needs_cuts = spread is not None and bool(spread.any())
        self.spread = spread if spread is not None and self.needs_cuts else np.zeros((len(mean), 0))
        self._products = [f for f in features if len(f.sources) + (f.group is not None) == 2]
        self.products = len(self._products)

    def value(self, online: np.ndarray, wind: np.ndarray) -> np.ndarray:
        return feature_values(self.features, online, wind) @ self.mean - self.allowance(
            online, wind
        )

    def allowance(self, online: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """k_η·√(XᵀΣ_K X): what the uncertainty adds to the limit."""
        return np.linalg.norm(feature_values(self.features, online, wind) @ self.spread, axis=1)

    def wind_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value is a + b·w − ‖c + d·w‖, concave in w: find its peak, then each crossing."""
        calm, full = (
            feature_values(self.features, online, np.full((len(online), 1), w)) for w in (0.0, 1.0)
        )
        a, b = calm @ self.mean - self.limit, (full - calm) @ self.mean
        c, d = calm @ self.spread, (full - calm) @ self.spread
        cc, cd, dd = ((p * q).sum(axis=1) for p, q in ((c, c), (c, d), (d, d)))

        def norm(w: np.ndarray) -> np.ndarray:
            return np.sqrt(np.maximum(cc + w * (2 * cd + w * dd), 0.0))

        def stable(w: np.ndarray) -> np.ndarray:
            return a + b * w >= norm(w)

        zero, one = np.zeros(len(online)), np.ones(len(online))
        peak = _last_true(
            lambda w: b * norm(w) > cd + w * dd if self.needs_cuts else b > 0, zero, one
        )
        least, most = _last_true(stable, peak, zero), _last_true(stable, peak, one)
        return np.where(stable(peak), least, 1.0), np.where(stable(peak), most, 0.0)

    def constraints(self, d: Decisions, limit: float) -> list[cp.Constraint]:
        constant, weights = self._features_of(d.layout)
        x, links = d.x[1:], []
        if self._products:
            first, second = self._factors(d.layout)
            status, other, product = x[:, first], x[:, second], d.now("products")
            if d.fixed is None:
                # McCormick's envelope is exact once the status is 0 or 1.
                most = d.data["upper"][1:, second]
                links = [
                    product <= other,
                    product <= cp.multiply(most, status),
                    product >= other - cp.multiply(most, 1 - status),
                ]
            else:
                x = cp.hstack([x[:, : -self.products], cp.multiply(d.fixed[:, first], other)])
        slack = x @ (weights @ self.mean) + constant @ self.mean - limit
        if not self.needs_cuts:
            return [*links, slack >= 0]
        offset = np.tile(constant @ self.spread, (len(d.tree), 1))
        return [*links, cp.SOC(slack, x @ (weights @ self.spread) + offset, axis=1)]

    def cuts(self, layout: Layout, x: np.ndarray) -> Cuts:
        """Tangents to the cone."""
        if not self.needs_cuts:
            return no_cuts(layout.width)
        constant, weights = self._features_of(layout)
        pull = (constant + x @ weights) @ self.spread
        pull /= np.maximum(np.linalg.norm(pull, axis=1, keepdims=True), 1e-300)
        worst = self.mean - pull @ self.spread.T
        node = np.arange(len(x))
        cuts = Cuts(node, worst @ weights.T, self.limit - worst @ constant, node)
        return cuts.where(cuts.shortfall(x) > _TOLERANCE)

    def _features_of(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """X = constant + x @ weights."""
        product = dict(zip(self._products, layout["products"], strict=True))
        weights = np.zeros((layout.width, len(self.features)))
        for k, feature in enumerate(self.features):
            if columns := [product[feature]] if feature in product else _columns(layout, feature):
                weights[columns, k] = 1.0
        return (~weights.any(axis=0)).astype(float), weights

    def _factors(self, layout: Layout) -> np.ndarray:
        return np.transpose([_columns(layout, feature) for feature in self._products])


def _columns(layout: Layout, feature: Feature) -> list[int]:
    wind = [] if feature.group is None else [layout["wind"][feature.group]]
    return [*layout["online"][list(feature.sources)], *wind]


def _last_true(
    holds: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """By bisection, how far from `start` towards `end` the condition still holds."""
    start = np.where(holds(end), end, start)
    for _ in range(45):
        middle = (start + end) / 2
        inside = holds(middle)
        start, end = np.where(inside, middle, start), np.where(inside, end, middle)
    return start
