"""The design matrix X: as its two Kronecker factors where it has products, and else plainly."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdrsc.runtime.compiling import stored
from jaxdrsc.surrogate.features import Feature, feature_values
from jaxdrsc.surrogate.training import TrainingSet

_FEW_LEVELS, _FEW_TERMS = 12, 2


class Halves(NamedTuple):
    """The products of two status terms over all commitments in binary order.

    Each is a function of a commitment's high bits times one of its low bits. So a sum over 2ⁿ
    commitments is two small matrix products.
    """

    high: Float[Array, "u h"]
    low: Float[Array, "w v"]
    high_of: Int[Array, "a a"]
    low_of: Int[Array, "a a"]

    def sums(self, weights: Float[Array, "j c"]) -> Float[Array, "j a a"]:
        square = weights.reshape(len(weights), -1, len(self.low))
        table = jnp.tensordot(self.high, square, (1, 1)) @ self.low
        return jnp.moveaxis(table, 1, 0)[:, self.high_of, self.low_of]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactoredDesign:
    """X[(l, c), k] = status[status_term[k], c] · wind[wind_term[k], l, c].

    Values at the training points have shape (levels, commitments). `feature_at` is the feature
    with each pair of terms, or k where there is none. `wind` has one column if all commitments
    share their levels.
    """

    status: Float[Array, "a c"]
    wind: Float[Array, "j l #c"]
    status_term: Int[Array, " k"]
    wind_term: Int[Array, " k"]
    feature_at: Int[Array, "j a"]
    halves: Halves | None = None

    def times(self, coefficients: Float[Array, " k"]) -> Float[Array, "l c"]:
        """X K."""
        table = jnp.append(coefficients, 0.0)[self.feature_at]
        slopes = _thin_product(table, self.status)
        terms = (slopes[j, None] * self.wind[j] for j in range(1, len(self.wind)))
        return sum(terms, slopes[0, None])

    def transposed_times(self, values: Float[Array, "l c"]) -> Float[Array, " k"]:
        """Xᵀ y."""
        table = _thin_product(over_levels(self.wind * values[None]), self.status.T)
        return table[self.wind_term, self.status_term]

    def gram(self, weights: Float[Array, "l c"], factor: Any = None) -> Float[Array, "k k"]:
        """Xᵀ diag(e · factor) X, summed over the levels of each commitment first.

        Under `vmap`, factors of shape (1, c) share those sums.
        """
        if factor is not None and len(factor) > 1:
            return self.gram(weights * factor)
        first, second = np.triu_indices(len(self.wind))
        if len(self.wind) == 2:  # written out, so that no product of wind terms is kept in memory
            powers = (weights, weights * self.wind[1], weights * self.wind[1] ** 2)
            moments = jnp.concatenate([over_levels(power[None]) for power in powers])
        else:
            moments = over_levels(self.wind[first] * self.wind[second] * weights[None])
        moments = moments if factor is None else stored(stored(moments) * factor)
        if self.halves:
            blocks = self.halves.sums(moments)
        else:
            blocks = (moments[:, None] * self.status[None]) @ self.status.T
        place = np.zeros((len(self.wind),) * 2, dtype=int)
        place[first, second] = place[second, first] = np.arange(len(first))
        block = jnp.asarray(place)[self.wind_term[:, None], self.wind_term[None]]
        return blocks[block, self.status_term[:, None], self.status_term[None]]

    def weighted(self, weights: Float[Array, "l c"], levels: int) -> "Design":
        """diag(e) X for `transposed_times`, summed over each commitment if `levels` is 1."""
        wind = self.wind * weights[None]
        if levels > 1:
            return replace(self, wind=wind)
        sums = stored(jnp.stack([over_levels(term[None])[0] for term in wind]))
        return PlainDesign(stored(sums[self.wind_term] * self.status[self.status_term]).T[None])

    def row(self, point: Int[Array, ""]) -> Float[Array, " k"]:
        """X at one point, counted along the flattened (levels, commitments)."""
        level, commitment = jnp.divmod(point, self.status.shape[1])
        wind = self.wind[:, level, commitment % self.wind.shape[2]]
        return self.status[self.status_term, commitment] * wind[self.wind_term]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlainDesign:
    """The same operations on X itself, which is the smaller form without status × w."""

    values: Float[Array, "l c k"]

    def times(self, coefficients: Float[Array, " k"]) -> Float[Array, "l c"]:
        return self.values @ coefficients

    def transposed_times(self, values: Float[Array, "l c"]) -> Float[Array, " k"]:
        return jnp.tensordot(values, self.values, 2)

    def gram(self, weights: Float[Array, "l c"], factor: Any = 1.0) -> Float[Array, "k k"]:
        weighted = (weights * factor)[:, :, None] * self.values
        return jnp.tensordot(weighted, self.values, ((0, 1), (0, 1)))

    def weighted(self, weights: Float[Array, "l c"], levels: int) -> "PlainDesign":
        values = self.values * weights[:, :, None]
        return PlainDesign(values.sum(axis=0, keepdims=True) if levels == 1 else values)

    def row(self, point: Int[Array, ""]) -> Float[Array, " k"]:
        return self.values.reshape(-1, self.values.shape[2])[point]


Design = FactoredDesign | PlainDesign


def _thin_product(rows: Float[Array, "j m"], matrix: Float[Array, "m n"]) -> Float[Array, "j n"]:
    """With very few rows, a matrix product would spend its time on packing."""
    if len(rows) > _FEW_TERMS:
        return rows @ matrix
    return stored(jnp.stack([row @ matrix for row in rows]))


def over_levels(terms: Float[Array, "j l c"]) -> Float[Array, "j c"]:
    """A few slices, unlike a reduction, fuse with their product and stay vectorised along c."""
    if terms.shape[1] > _FEW_LEVELS:
        return terms.sum(axis=1)
    return stored(sum((terms[:, level] for level in range(1, terms.shape[1])), terms[:, 0]))


def build_design(features: tuple[Feature, ...], training: TrainingSet) -> Design:
    if not any(feature.sources and feature.group is not None for feature in features):
        online = np.tile(training.online, (len(training.wind), 1))
        values = feature_values(features, online, training.wind.reshape(training.size, -1))
        return PlainDesign(jax.device_put(values.reshape(*training.wind.shape[:2], -1)))
    terms = {term: i for i, term in enumerate(dict.fromkeys(f.sources for f in features))}
    wind = np.moveaxis(training.wind, 2, 0)
    wind = wind[:, :, :1] if (wind == wind[:, :, :1]).all() else wind
    arrays = (
        np.array([training.online[:, list(term)].prod(axis=1) for term in terms]),
        np.concatenate([np.ones_like(wind[:1]), wind]),
        np.array([terms[f.sources] for f in features]),
        np.array([0 if f.group is None else f.group + 1 for f in features]),
    )
    feature_at = np.full((len(arrays[1]), len(terms)), len(features))
    feature_at[arrays[3], arrays[2]] = np.arange(len(features))
    halves = _halves(list(terms), training.enumerated) if training.enumerated else None
    return FactoredDesign(*jax.device_put((*arrays, feature_at, halves)))


def _halves(terms: list[tuple[int, ...]], switchable: tuple[int, ...]) -> Halves:
    masks = np.array([sum(1 << switchable.index(source) for source in term) for term in terms])
    bits = len(switchable) // 2
    high, low = np.divmod(masks[:, None] | masks, 2**bits)

    def tabulate(needed: np.ndarray, width: int) -> tuple[Any, Any]:
        distinct, place = np.unique(needed, return_inverse=True)
        table = (np.arange(2**width) & distinct[:, None]) == distinct[:, None]
        return table.astype(float), place.reshape(needed.shape)

    (high_table, high_of) = tabulate(high, len(switchable) - bits)
    (low_table, low_of) = tabulate(low, bits)
    return Halves(high_table, low_table.T, high_of, low_of)
