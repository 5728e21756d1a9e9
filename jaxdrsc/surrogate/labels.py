"""The true index at the training points, g(p), and its Taylor expansion in p."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import map_chunks
from jaxdrsc.runtime.compiling import compiled, stored
from jaxdrsc.runtime.threads import map_threads, thread_count
from jaxdrsc.stability.expansion import expand_gscr
from jaxdrsc.stability.indices import RATIOS, TrueIndex
from jaxdrsc.stability.reduction import Grid
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.margin import Margin
from jaxdrsc.surrogate.training import TrainingSet

_LEAST_PART = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Labeller:
    """g = scale · index(online, power_mw, p).

    A ratio with one group is inversely proportional to w, so it is computed once for each
    commitment (m = 1) and scaled to the levels. Otherwise m = l and the scale is 1.
    `shares_scale` says that all commitments have the same scale.
    """

    index: TrueIndex
    online: Float[Array, "c s"]
    power_mw: Float[Array, "m c farms"]
    scale: Float[Array, "l c"]
    enumerated: tuple[int, ...] | None = field(metadata={"static": True})
    shares_scale: bool = field(default=False, metadata={"static": True})

    @property
    def threads(self) -> int:
        """A user's index may call batched LAPACK, which is not safe to run twice at once."""
        return thread_count() if self.index.is_ratio else 1


def build_labeller(study: Study, index: TrueIndex, training: TrainingSet) -> Labeller:
    wind = training.wind
    if index.is_ratio and len(study.needs.blocks) == 1:
        power, scale = np.ones_like(wind[:1]) @ study.needs.capacity_mw, 1 / wind[:, :, 0]
    else:
        power, scale = wind @ study.needs.capacity_mw, np.ones(wind.shape[:2])
    online, power_mw, factors = jax.device_put((training.online, power, scale))
    shares_scale = bool((scale == scale[:, :1]).all())
    return Labeller(index, online, power_mw, factors, training.enumerated, shares_scale)


@jax.custom_jvp
def labels(source: Labeller, p: Float[Array, " p"]) -> Float[Array, "l c"]:
    """Values take the fast path and derivatives the plain one."""
    values = stored(source.index.values(source.online, source.power_mw, p, source.enumerated))
    # A product of two short factors is quicker to repeat at each use than to read from memory.
    return (source.scale[:, :1] if source.shares_scale else source.scale) * values


@labels.defjvp
def _labels_jvp(primals: tuple[Labeller, Array], tangents: tuple[Labeller, Array]) -> tuple:
    source, p = primals
    plain = partial(source.index.table, source.online, source.power_mw)
    return jax.jvp(lambda q: source.scale * plain(q), (p,), (tangents[1],))


class Expansion(NamedTuple):
    """The index before scaling. `curvature` is ∇²g (p, p, m, c), or tr(∇²g Σ_p) (m, c)."""

    value: Float[Array, "m c"]
    gradient: Float[Array, "p m c"]
    curvature: Array


def expand_labels(source: Labeller, p: np.ndarray, factor: np.ndarray | None = None) -> Expansion:
    """With a `factor` L of Σ_p, the Hessian is contracted as it is computed."""
    covariance = None if factor is None else factor @ factor.T
    # The closed form factorises at the size of p, which loses where many units share each node.
    is_crowded = len(p) > max(3 * len(source.index.grid.laplacian), 32)
    factors = 0 if (scaling := source.index.grid.scaling) is None else scaling.shape[1]
    if source.index.rule == RATIOS["gscr"] and factors <= 1 and not is_crowded:
        parts = _divided(source)
        found = map_threads(
            lambda part: jax.device_get(_in_closed_form(part, p, covariance)), parts, len(parts)
        )
        if all(holds for _, holds in found):
            count, expansions = len(source.online), [expansion for expansion, _ in found]
            whole = jax.tree.map(lambda *a: np.concatenate(a, axis=-1)[..., :count], *expansions)
            return _over_factor(whole, p[-1], covariance) if factors else whole
    return jax.device_get(_by_autodiff(source, p, covariance))


def _over_factor(plain: Expansion, factor: float, covariance: np.ndarray | None) -> Expansion:
    """One factor on all needs, which is the last of p, divides the index."""
    value, gradient, curvature = (np.array(part) / factor for part in plain)
    gradient[-1] = -value / factor
    if covariance is None:
        curvature[-1] -= gradient / factor
        curvature[:, -1] -= gradient / factor
    else:
        curvature -= 2 * np.tensordot(covariance[-1], gradient, axes=1) / factor
    return Expansion(value, gradient, curvature)


def _divided(source: Labeller) -> list[tuple[Grid, Any, Any]]:
    """The commitments in one part for each thread. The last is padded, so all compile as one."""
    online, outputs = np.asarray(source.online), np.swapaxes(np.asarray(source.power_mw), 0, 1)
    count = max(min(thread_count(), len(online) // _LEAST_PART), 1)
    rows = np.arange(count * -(-len(online) // count)).clip(max=len(online) - 1).reshape(count, -1)
    return [(source.index.grid, online[part], outputs[part]) for part in rows]


@compiled
def _in_closed_form(
    part: tuple[Grid, Array, Array], p: Array, covariance: Array | None
) -> tuple[Expansion, Array]:
    terms, holds = expand_gscr(*part, p, covariance)
    return _points_last(terms), holds


def expand_by_autodiff(
    source: Labeller, p: Float[Array, " p"], covariance: Float[Array, "p p"] | None = None
) -> Expansion:
    """For any index, and itself differentiable."""
    index = source.index
    # Each term of a margin has one parameter, so one direction gives the trace of its Hessian.
    is_separable = isinstance(index, Margin) and covariance is not None

    def point(online: Array, power_mw: Array) -> tuple[Array, Array, Array]:
        slope = jax.value_and_grad(partial(index, online, power_mw))
        if is_separable and covariance is not None:
            (value, gradient), (_, bends) = jax.jvp(slope, (p,), (jnp.diagonal(covariance),))
            return value, gradient, bends.sum()
        (value, gradient), (_, hessian) = jax.vmap(
            lambda direction: jax.jvp(slope, (p,), (direction,)), out_axes=(None, 0)
        )(jnp.eye(len(p)))
        return value, gradient, hessian if covariance is None else jnp.sum(hessian * covariance)

    def column(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        one = partial(point, item[0])
        return jax.vmap(one)(item[1]) if index.is_ratio else lax.map(one, item[1])

    floats = max(index.floats_per_point, len(p) ** (2 - is_separable)) * len(source.power_mw) * 4
    parts = map_chunks(column, (source.online, jnp.swapaxes(source.power_mw, 0, 1)), floats)
    return _points_last(parts)


_by_autodiff = compiled(expand_by_autodiff)


def _points_last(parts: tuple[Array, Array, Array]) -> Expansion:
    return Expansion(*(jnp.moveaxis(part, (0, 1), (-1, -2)) for part in parts))
