"""The least value of any index within a radius of the mean parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex, true_index
from jaxdrsc.stability.worst_point.certificate import prove
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid
from jaxdrsc.study.model import Study

_STARTS, _STEPS = 6, 12


class LeastIndex:
    """For gSCR the value is proven. For another index it is the least that a search finds."""

    def __init__(self, study: Study) -> None:
        self._uncertainty, self._index = study.uncertainty, true_index(study)
        self._ellipsoid = Ellipsoid(study) if study.is_gscr else None

    def __call__(
        self, online: np.ndarray, power_mw: np.ndarray, radius: float, enough: float = np.inf
    ) -> np.ndarray:
        """For each row. A value above `enough` may be reported as just that, and NaN is -inf."""
        if self._ellipsoid:
            return prove(self._ellipsoid, online, power_mw, radius, enough).proven
        mean, factor = self._uncertainty.mean, radius * self._uncertainty.factor
        points = zip(online, power_mw, strict=True)
        if factor.any():
            floor = self._uncertainty.floor
            values = [_descend(self._index, *point, mean, factor, floor) for point in points]
        else:
            values = [_value(self._index, *point, mean) for point in points]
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
