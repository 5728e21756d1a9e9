"""The surrogate's constraint: μᵀX − ‖SᵀX‖ ≥ limit for each of its pieces."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cones import NodeCone
from jaxdrsc.scheduling.model.cuts import Cuts, stability_cuts
from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.surrogate.features import Feature, feature_values

_TIGHTEST, _NEAR = 3, 0.01


class Cone(NamedTuple):
    """One piece: μ, and S = k_η times a factor of Σ_K. S has no columns in a linear constraint."""

    features: tuple[Feature, ...]
    mean: np.ndarray
    spread: np.ndarray

    def values(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """The left side in each row."""
        x = feature_values(self.features, online, need)
        return x @ self.mean - np.linalg.norm(x @ self.spread, axis=1)

    def shifted(self, by: np.ndarray) -> "Cone":
        return self._replace(mean=self.mean + by)


class SurrogateConstraint(Stability):
    """An LP holds one linear piece as a row, and any others by cuts where they bind."""

    def __init__(self, cones: Sequence[Cone], limit: float, size: float | None = None) -> None:
        """`size` is that of an index whose limit says nothing of it."""
        self.limit, self.size = limit, size
        self._hold(cones)
        self.is_conic = len(cones) == 1
        self.needs_cuts = self.spread.size > 0 or not self.is_conic

    def _hold(self, cones: Sequence[Cone]) -> None:
        """The cones share their features, except that some may lack the last ones."""
        self.features = features = max((cone.features for cone in cones), key=len)
        rank = max((cone.spread.shape[1] for cone in cones if cone.spread.any()), default=0)
        self.mean = np.array([np.pad(c.mean, (0, len(features) - len(c.mean))) for c in cones])
        self.spread = np.zeros((len(cones), len(features), rank))
        for spread, cone in zip(self.spread, cones, strict=True):
            spread[: len(cone.mean), : cone.spread.shape[1]] = cone.spread[:, :rank]
        self._products = _products(features)
        self.products = len(self._products)

    @property
    def scale(self) -> float:
        """By default the limit, unless that is next to zero beside the coefficients."""
        return self.size or max(abs(self.limit), float(np.abs(self.mean[0]).max()) / 100) or 1.0

    def values(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """The left side for each row and piece."""
        x = feature_values(self.features, online, need)
        return x @ self.mean.T - np.linalg.norm(x @ self.spread, axis=2).T

    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        return (self.limit - self.values(online, need).min(axis=1)).clip(0) / self.scale

    def allowance(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """k_η·√(XᵀΣ_K X) of each row's tightest piece: what the uncertainty adds to the limit."""
        x = feature_values(self.features, online, need)
        tightest = self.values(online, need).argmin(axis=1)
        return np.linalg.norm(x @ self.spread, axis=2)[tightest, np.arange(len(x))]

    def need_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        calm, full = (
            feature_values(self.features, online, np.full((len(online), 1), w)) for w in (0.0, 1.0)
        )
        ranges = np.zeros((len(self.mean), 2, len(online)))
        for bounds, mean, spread in zip(ranges, self.mean, self.spread, strict=True):
            at_calm, slope = calm @ mean - self.limit, (full - calm) @ mean
            bounds[:] = _stable_range(at_calm, slope, calm @ spread, (full - calm) @ spread)
        return ranges[:, 0].max(axis=0), ranges[:, 1].min(axis=0)

    def constraints(self, d: Decisions) -> list[cp.Constraint]:
        x, links = d.x[1:], []
        if self._products:
            # McCormick's envelope is exact once the status is 0 or 1.
            first, second = self._factors(d.layout)
            status, other, product = x[:, first], x[:, second], d.now("products")
            most = d.data["upper"][1:, second]
            links = [
                product <= other,
                product <= cp.multiply(most, status),
                product >= other - cp.multiply(most, 1 - status),
            ]
        if self.needs_cuts:
            return links
        constant, weights = _features_of(d.layout, self.features)
        mean = self.mean[0] / self.scale
        return [*links, x @ (weights @ mean) + constant @ mean >= self.limit / self.scale]

    def cones(
        self, layout: Layout, x: np.ndarray, seconds_left: Callable[[], float]
    ) -> list[NodeCone]:
        """One fit at every node, or else each node's tightest pieces."""
        if not self.spread.size:
            return []
        values = self.values(x[:, layout["online"]], x[:, layout["need"]])
        cones = [Cone(self.features, *parts) for parts in zip(self.mean, self.spread, strict=True)]
        chosen = np.argwhere(self.is_conic | (values < self.limit + _NEAR * self.scale)).tolist()
        return [node_cone(layout, node, cones[j], self.limit, self.scale) for node, j in chosen]

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        """Tangents to each node's tightest cones."""
        constant, weights = _features_of(layout, self.features)
        features = constant + x @ weights
        pull = features @ self.spread
        length = np.linalg.norm(pull, axis=2)
        value = self.mean @ features.T - length
        cutoff = np.sort(value, axis=0)[:_TIGHTEST][-1].clip(max=self.limit + _NEAR * self.scale)
        piece, node = np.nonzero(value <= cutoff)
        direction = pull[piece, node] / np.maximum(length[piece, node], 1e-300)[:, None]
        worst = self.mean[piece] - (self.spread[piece] @ direction[:, :, None])[:, :, 0]
        least = self.limit - worst @ constant
        return stability_cuts(node, worst @ weights.T / self.scale, least / self.scale)

    def owners(self, layout: Layout, cuts: Cuts, x: np.ndarray) -> np.ndarray:
        """The piece of each cut that was found near `x`: the one whose tangent there it is like."""
        constant, weights = _features_of(layout, self.features)
        pull = (constant + x[cuts.node] @ weights) @ self.spread
        pull /= np.maximum(np.linalg.norm(pull, axis=2, keepdims=True), 1e-300)
        tangents = self.mean[:, None] - pull @ self.spread.swapaxes(1, 2)
        given = self.scale * cuts.weights @ weights
        given += np.outer(self.limit - self.scale * cuts.least, constant)
        return np.linalg.norm(tangents - given, axis=2).argmin(axis=0)

    def per_need(self, layout: Layout, cuts: Cuts, x: np.ndarray) -> np.ndarray:
        """Each cut's weight on each block's need, which also moves its products with statuses."""
        weights = cuts.weights.copy()
        for column, (status, other) in zip(
            layout["products"], self._factors(layout).T, strict=True
        ):
            weights[:, other] += cuts.weights[:, column] * x[cuts.node, status]
        return weights[:, layout["need"]]

    def _factors(self, layout: Layout) -> np.ndarray:
        return np.transpose([_columns(layout, feature) for feature in self._products])


def node_cone(layout: Layout, node: int, cone: Cone, limit: float, scale: float) -> NodeCone:
    constant, weights = _features_of(layout, cone.features)
    rows = np.vstack([cone.mean, cone.spread.T]) / scale
    on_columns = sp.csr_array(rows @ sp.csr_array(weights.T))
    return NodeCone(node, on_columns, rows @ constant).raised(limit / scale)


def _features_of(layout: Layout, features: tuple[Feature, ...]) -> tuple[np.ndarray, np.ndarray]:
    """X = constant + x @ weights."""
    product = dict(zip(_products(features), layout["products"], strict=False))
    weights = np.zeros((layout.width, len(features)))
    for k, feature in enumerate(features):
        if columns := [product[feature]] if feature in product else _columns(layout, feature):
            weights[columns, k] = 1.0
    return (~weights.any(axis=0)).astype(float), weights


def _products(features: tuple[Feature, ...]) -> list[Feature]:
    return [f for f in features if len(f.sources) + (f.group is not None) == 2]


def _columns(layout: Layout, feature: Feature) -> list[int]:
    need = [] if feature.group is None else [layout["need"][feature.group]]
    return [*layout["online"][list(feature.sources)], *need]


def _stable_range(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a + b·w ≥ ‖c + d·w‖. The margin is concave in w: find its peak, then each crossing."""
    cc, cd, dd = ((p * q).sum(axis=1) for p, q in ((c, c), (c, d), (d, d)))

    def norm(w: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(cc + w * (2 * cd + w * dd), 0.0))

    def stable(w: np.ndarray) -> np.ndarray:
        return a + b * w >= norm(w)

    zero, one = np.zeros(len(a)), np.ones(len(a))
    peak = _last_true(lambda w: b * np.maximum(norm(w), 1e-150) > cd + w * dd, zero, one)
    least, most = _last_true(stable, peak, zero), _last_true(stable, peak, one)
    return np.where(stable(peak), least, 1.0), np.where(stable(peak), most, 0.0)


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
