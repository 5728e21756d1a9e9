"""The cost of a schedule's commitment as a JAX function.

Its value is a new dispatch, and its derivative comes from that dispatch's multipliers. Both are
found outside JAX, so a compiled caller reaches them by a callback.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdrsc.cases.terms import Terms
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.schedules.gradient import MOST_S, Slopes, require_gradient, slopes_of
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.held.commitment import HeldCommitment
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.stability.indices import parameter_point
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.model import Study

# A converter's ratios and its factor's moments are differenced over this share of a gain.
_GAIN_STEP = 1e-4
# `mean`, `std` and `limit`, and each gain under its key in the settings.
Inputs = dict[str, Any]


def cost_map(schedule: Schedule) -> Callable[..., Array]:
    """The JAX function from the keywords `mean`, `std`, `limit` and `gains` to the cost per hour.

    It is NaN where the commitment has no dispatch, and has first derivatives only.
    """
    if not isinstance(schedule, Schedule):
        raise StudyError(f"cost_map takes a schedule, not {type(schedule).__name__}")
    require_gradient(schedule.method, schedule.terms, schedule.plan)

    @jax.custom_jvp
    def held(inputs: Inputs) -> Array:
        return _outside_jax(partial(_cost, schedule), jnp.zeros(()), inputs)

    @held.defjvp
    def held_jvp(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Array, Array]:
        like = jnp.zeros(()), *primals
        value, slopes = _outside_jax(partial(_cost_and_slopes, schedule), like, *primals)
        return value, sum((jnp.vdot(slopes[k], tangents[0][k]) for k in slopes), jnp.zeros(()))

    def cost(*, mean: Any = None, std: Any = None, limit: Any = None, gains: Any = None) -> Array:
        inputs = _inputs(schedule.study, {"mean": mean, "std": std, "limit": limit}, gains)
        if not _is_traced(inputs):
            with jax.core.eval_context():  # Only here can a bad value raise an error.
                _variant(schedule.study, jax.device_get(inputs))
        return held(inputs)

    return cost


def _inputs(study: Study, given: Inputs, gains: Any) -> Inputs:
    known = {c.name: c.gains for c in study.converters if c.is_modelled}
    for name in (model.converter for model in study.source_models if model and model.converter):
        known[name] = study.catalogue.gains(name, "gfm")
    if not isinstance(gains := {} if gains is None else gains, Mapping) or not all(
        isinstance(values, Mapping) for values in gains.values()
    ):
        raise StudyError('gains maps a converter to its gains, as in {"damped": {"pll_kp": 30}}')
    for name, values in gains.items():
        if name not in known:
            raise StudyError(
                f"gains: no unit has a modelled converter '{name}'; {expected(name, known)}"
            )
        for gain, value in values.items():
            if gain not in known[name]:
                raise StudyError(
                    f"gains: {name} has no gain '{gain}'; {expected(gain, known[name])}"
                )
            given[f"converters.{name}.{gain}"] = value
    inputs = {}
    for key, value in ((key, value) for key, value in given.items() if value is not None):
        try:
            inputs[key] = jnp.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise StudyError(f"{key} must be numeric, not {value!r}") from None
        shape = study.uncertainty.mean.shape if key in ("mean", "std") else ()
        if inputs[key].shape != shape:
            raise StudyError(f"{key} has shape {inputs[key].shape}; {study.name} needs {shape}")
    return inputs


def _is_traced(inputs: Inputs) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in inputs.values())


def _outside_jax(function: Callable[[Inputs], Any], like: Any, inputs: Inputs) -> Any:
    """Its results have the shapes of `like`. Compiled code cannot raise, so a failure is NaN."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, float), like)

    def call(given: Inputs) -> Any:
        # A new thread has none of the caller's JAX contexts, under which all would compile again.
        with ThreadPoolExecutor(1) as thread:
            try:
                values = thread.submit(function, jax.tree.map(np.asarray, given)).result()
            except StudyError:
                return jax.tree.map(lambda a: np.full(a.shape, np.nan), shapes)
        return jax.tree.map(np.float64, values)

    if _is_traced(inputs):
        return jax.pure_callback(call, shapes, inputs, vmap_method="sequential")
    return jax.tree.map(jnp.asarray, call(inputs))


def _variant(study: Study, inputs: Inputs) -> Study:
    """Gains move their converter's factor from whatever `mean` and `std` say of it."""
    changes = {key: float(value) for key, value in inputs.items() if key not in ("mean", "std")}
    if "limit" in changes:
        changes["stability.limit"] = changes.pop("limit")
    retuned, stated = study.with_settings(changes), study.uncertainty
    mean = parameter_point(study, inputs.get("mean", stated.mean))
    std = np.asarray(inputs.get("std", stated.std))
    if not (np.isfinite(std) & (std >= 0)).all():
        raise StudyError("std must be finite, and not negative")
    mean, std = (
        mean + (retuned.uncertainty.mean - stated.mean),
        std + (retuned.uncertainty.std - stated.std),
    )
    moved = replace(stated, mean=mean, std=std.clip(0), rows=None)
    return replace(retuned, supposed_uncertainty=moved)


def _terms(schedule: Schedule, inputs: Inputs) -> Terms:
    return schedule.method.terms_under(_variant(schedule.study, inputs), schedule.terms)


def _cost(schedule: Schedule, inputs: Inputs) -> float:
    terms = _terms(schedule, inputs)
    constraint = schedule.method.constraint(terms.study, terms)
    run = HeldCommitment(terms.study, schedule.record).dispatch(constraint, countdown(MOST_S))[1]
    return np.nan if run is None else run.cost_per_h


def _cost_and_slopes(schedule: Schedule, inputs: Inputs) -> tuple[float, Inputs]:
    terms = _terms(schedule, inputs)
    try:
        require_gradient(schedule.method, terms, schedule.plan)
    except StudyError:  # there is still a cost
        return _cost(schedule, inputs), {key: np.nan * value for key, value in inputs.items()}
    slopes = slopes_of(schedule.method, terms, schedule.record)
    mean, std = np.split(slopes.rows[0, :-2], 2)
    # With no uncertainty at all the cost has a kink in the deviations.
    is_kinked = schedule.method.robust and not terms.study.uncertainty.std.any()
    known = {"mean": mean, "std": std + (np.nan if is_kinked else 0.0), "limit": slopes.rows[0, -1]}
    return slopes.cost_per_h, {
        key: known[key] if key in known else _by_gain(schedule, inputs, key, terms.study, slopes)
        for key in inputs
    }


def _by_gain(schedule: Schedule, inputs: Inputs, key: str, at: Study, slopes: Slopes) -> float:
    """A gain moves its converter's need at full output, its share when idle, and its factor.

    It also moves the sources' effective reactances.
    """
    if not (at.factors and slopes.rows.any()):
        return 0.0
    step, factors = _GAIN_STEP * float(inputs[key]), slice(at.uncertainty.reactances, None)
    by_mean, by_std = np.split(slopes.rows[0, :-2], 2)
    # A higher need at full output acts just as a factor does that is higher in all its draws.
    by_scale = (by_mean * at.uncertainty.mean + by_std * at.uncertainty.std)[factors]

    def linearised(variant: Study) -> float:
        full = np.log([converter.full for converter in variant.converters])
        moments = variant.uncertainty.mean, variant.uncertainty.std
        need = Window(Layout(variant), schedule.record, initial_state(variant)).need(slopes.wind)
        moved = by_scale @ full + by_mean @ moments[0] + by_std @ moments[1]
        return float(moved + (slopes.by_need * need).sum())

    up, down = (_variant(schedule.study, inputs | {key: inputs[key] + s}) for s in (step, -step))
    return (linearised(up) - linearised(down)) / (2 * step) if step else np.nan
