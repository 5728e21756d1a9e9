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

_STEPS = 12


def least_found(requirement: Requirement, points: Points, radius: float) -> np.ndarray:
    """For each point. An index that is not a number is -inf."""
    values = [local_minima(requirement, point, radius)[0].min() for point in points]
    return np.where(np.isnan(values), -np.inf, values)


def local_minima(
    requirement: Requirement, point: Points, radius: float, starts: int = 6
) -> tuple[np.ndarray, np.ndarray]:
    """The index and the scores where it is least, from the mean and from so many more `starts`."""
    index, uncertainty = requirement.index(), requirement.uncertainty
    given = index, point.online, point.power_mw, uncertainty.mean
    if not (factor := radius * uncertainty.factor).any():
        return np.array([_value(*given)]), np.zeros((1, len(factor)))
    ranks = np.arange(min(starts, 2 * len(factor)))
    values, ends = _descend(*given, factor, uncertainty.floor, ranks)
    return np.asarray(values), radius * np.asarray(ends)


_value = compiled(TrueIndex.__call__)


@compiled
def _descend(
    index: TrueIndex,
    online: Array,
    power_mw: Array,
    mean: Float[Array, " p"],
    factor: Float[Array, "p p"],
    floor: Float[Array, " p"],
    ranks: Array,
) -> tuple[Array, Array]:
    """Over the unit ball, from the mean, and for other modes from the worst ends of its axes."""

    def value(scores: Array) -> Array:
        return index(online, power_mw, jnp.maximum(mean + factor @ scores, floor))

    def unit(vector: Array) -> Array:
        return vector / jnp.maximum(jnp.linalg.norm(vector), 1e-150)

    def step(scores: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        height, slope = jax.value_and_grad(value)(scores)
        return unit(unit(scores) - 2 * unit(slope)), (height, scores)

    def lowest_from(start: Array) -> tuple[Array, Array]:
        heights, path = lax.scan(step, start, length=_STEPS)[1]
        return heights.min(), path[heights.argmin()]

    ends = jnp.vstack([jnp.eye(len(mean)), -jnp.eye(len(mean))])
    worst = ends[jnp.argsort(lax.map(value, ends))[ranks]]
    return lax.map(lowest_from, jnp.vstack([jnp.zeros_like(mean), worst]))
