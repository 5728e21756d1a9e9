"""The least value of a user's index that a local search finds within a radius of the mean."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.points import Points

_STARTS, _STEPS = 6, 12


def least_found(requirement: Requirement, points: Points, radius: float) -> np.ndarray:
    """For each point. An index that is not a number is -inf."""
    index, uncertainty = requirement.index(), requirement.uncertainty
    factor, rows = radius * uncertainty.factor, zip(points.online, points.power_mw, strict=True)
    search, further = (_descend, (factor, uncertainty.floor)) if factor.any() else (_value, ())
    values = [search(index, *row, uncertainty.mean, *further) for row in rows]
    return np.where(np.isnan(values), -np.inf, values)


_value = compiled(TrueIndex.__call__)


@compiled
def _descend(
    index: TrueIndex,
    online: Array,
    power_mw: Array,
    mean: Float[Array, " p"],
    factor: Float[Array, "p p"],
    floor: Float[Array, " p"],
) -> Float[Array, ""]:
    """Over the unit ball, from the mean, and for other modes from the worst ends of its axes."""

    def value(scores: Array) -> Array:
        return index(online, power_mw, jnp.maximum(mean + factor @ scores, floor))

    def unit(vector: Array) -> Array:
        return vector / jnp.maximum(jnp.linalg.norm(vector), 1e-150)

    def step(scores: Array, _: None) -> tuple[Array, Array]:
        height, slope = jax.value_and_grad(value)(scores)
        return unit(unit(scores) - 2 * unit(slope)), height

    def lowest_from(start: Array) -> Array:
        return lax.scan(step, start, length=_STEPS)[1].min()

    ends = jnp.vstack([jnp.eye(len(mean)), -jnp.eye(len(mean))])
    worst = ends[jnp.argsort(lax.map(value, ends))[:_STARTS]]
    return lax.map(lowest_from, jnp.vstack([jnp.zeros_like(mean), worst])).min()
