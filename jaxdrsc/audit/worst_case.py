"""The most plausible parameters that break a schedule, for any index."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.audit.record import Record
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.stability.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex, true_index
from jaxdrsc.study.model import Study
from jaxdrsc.study.parameters import FLOOR

REACH = 64.0
_STEPS, _STARTS, _HALVINGS = 120, 3, 44


@dataclass(frozen=True, eq=False)
class WorstCase:
    """At `p` the index in `hour` has just fallen below the limit.

    `distance` is Mahalanobis's, from the mean: 0 if the mean itself breaks the schedule, and
    inf, with no hour and no `p`, if nothing within 64 was found to.
    """

    distance: float
    hour: int | None
    p: np.ndarray | None
    parameters: tuple[str, ...]


def worst_case(study: Study, schedule: Any, case: str | None = None) -> WorstCase:
    """`schedule` and `case` are as for `audit_schedule`.

    The search is local, from a few starts in each hour, so its distance is an upper bound.
    """
    return search_record(study, as_record(study, schedule, case))


def search_record(study: Study, record: Record) -> WorstCase:
    uncertainty = study.uncertainty
    online, power = record.operating_points(study)
    index, rng = true_index(study), np.random.default_rng(0)
    nudges = np.abs(rng.normal(size=(_STARTS, len(uncertainty.mean))))
    nudges[0] = 0.0
    best: tuple[float, int | None, np.ndarray | None] = (np.inf, None, None)
    for row in np.sort(np.unique(np.hstack([online, power]), axis=0, return_index=True)[1]):
        point = (online[row], power[row], uncertainty.mean, uncertainty.factor, study.limit)
        for nudge in nudges:
            scores = np.asarray(_nearest_failure(index, *point, nudge))
            if (distance := float(np.linalg.norm(scores))) < best[0]:
                best = (distance, int(record.hour[row]), uncertainty.from_standard(scores))
    return WorstCase(*best, uncertainty.names)


@compiled
def _nearest_failure(
    index: TrueIndex,
    online: Array,
    power_mw: Array,
    mean: Float[Array, " p"],
    factor: Float[Array, "p p"],
    limit: float,
    nudge: Float[Array, " p"],
) -> Float[Array, " p"]:
    """Standard scores. Adam turns a ray downhill while Newton steps keep its end on the limit."""

    def margin(scores: Array) -> Array:
        return index(online, power_mw, jnp.maximum(mean + factor @ scores, FLOOR * mean)) - limit

    def unit(vector: Array) -> Array:
        return vector / jnp.maximum(jnp.linalg.norm(vector), 1e-150)

    # A large epsilon makes the last steps proportional to the gradient, so that they settle.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _STEPS, 0.05), b1=0.5, eps=0.05)

    def step(_: int, state: tuple) -> tuple:
        ray, length, memory = state
        value, slope = jax.value_and_grad(margin)(length * ray)
        length += jnp.clip(value / jnp.maximum(-slope @ ray, 1e-12), -length / 2, 1 + length / 2)
        turn, memory = optimiser.update(unit(slope) - (unit(slope) @ ray) * ray, memory)
        return unit(ray + turn), jnp.minimum(length, REACH), memory

    origin = jnp.zeros_like(mean)
    ray = unit(unit(nudge) * 2 - unit(jax.grad(margin)(nudge)))
    ray, length, _ = lax.fori_loop(0, _STEPS, step, (ray, jnp.array(1.0), optimiser.init(ray)))

    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        return ends.at[(margin(middle * ray) < 0).astype(int)].set(middle)

    ends = lax.fori_loop(0, _HALVINGS, halve, jnp.array([0.0, 1.01 * length + 0.01]))
    scores = (ends[1] + 1e-9) * ray
    return jnp.where(margin(origin) < 0, origin, jnp.where(margin(scores) < 0, scores, jnp.inf))
