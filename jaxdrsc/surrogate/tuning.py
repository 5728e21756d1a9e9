"""Choose ν and r by gradient descent through the regression."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import Score, least_backoff, score
from jaxdrsc.surrogate.design import Design, build_design
from jaxdrsc.surrogate.fitting import Surrogate, fit_surrogate, true_labels
from jaxdrsc.surrogate.forms import Form
from jaxdrsc.surrogate.labels import build_labeller
from jaxdrsc.surrogate.regression import regress
from jaxdrsc.surrogate.training import sample_points

_STARTS = 6
_HELD_OUT = 10_000
_SOFTNESS = 0.002


@dataclass(frozen=True)
class Tuning:
    """`settings` suits `Study.with_settings`. `held_out` scores points that no step has seen.

    `held_out_backoff` is the backoff that would also reject every unstable held-out point.
    """

    settings: dict[str, float]
    training: Score
    held_out: Score
    held_out_points: int
    held_out_backoff: float


def tune(study: Study, steps: int = 60) -> Tuning:
    """ν, r and backoff that accept no unstable training point and reject the fewest stable ones.

    The search is local: Adam runs for `steps` from each of a few screened starts.
    """
    import optax  # slow to import, and every report imports this module

    if study.settings.surrogate.form != "smooth":
        raise StudyError(
            "tune needs surrogate.form = 'smooth'; the hard form has no gradient in nu"
        )
    surrogate, limit = fit_surrogate(study), study.limit
    design, g = surrogate.problem.design, surrogate.labels
    if (g >= limit).all() or (g < limit).all():
        raise StudyError("every training point is on one side of the limit: nothing to tune")
    base = replace(surrogate.problem.form, backoff=0.0)
    scale = abs(limit) or float(np.median(np.abs(g)))
    seen: list[tuple[Score, float, np.ndarray, np.ndarray, float]] = []

    def visit(logs: np.ndarray) -> tuple[float, np.ndarray]:
        (loss, (coefficients, fitted)), slope = jax.device_get(
            _slope(logs, design, base, g, _SOFTNESS * scale)
        )
        if not np.isfinite([loss, *slope]).all():
            return np.inf, slope
        backoff = least_backoff(g, fitted, limit)
        seen.append((score(g, fitted - backoff, limit), loss, logs, coefficients, backoff))
        return loss, slope

    grid = product(scale * np.geomspace(0.01, 2, 9), np.geomspace(0.5, 2000, 7) / scale)
    starts = np.log(np.array([(base.nu, base.steepness), *grid]))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, max(steps, 1)))
    update = jax.jit(optimiser.update)
    for logs in sorted(starts, key=lambda logs: visit(logs)[0])[:_STARTS]:
        state = optimiser.init(logs)
        for _ in range(steps):
            loss, slope = visit(logs)
            if np.isinf(loss):
                break
            change, state = update(slope, state)
            logs = logs + np.asarray(change)

    training, _, logs, coefficients, backoff = min(seen, key=lambda trial: trial[:2])
    values = {"nu": np.exp(logs[0]), "steepness": np.exp(logs[1]), "big_m": base.big_m}
    settings = {f"surrogate.{k}": float(v) for k, v in (values | {"backoff": backoff}).items()}
    truth, fitted = _held_out(surrogate, coefficients)
    covering = max(backoff, least_backoff(truth, fitted, limit))
    return Tuning(settings, training, score(truth, fitted - backoff, limit), truth.size, covering)


def conservatism(
    logs: Float[Array, " 2"], design: Design, form: Form, g: Array, softness: float
) -> tuple[Float[Array, ""], Any]:
    """A smooth count of the stable points that rank below the best-rated unstable one."""
    form = replace(form, nu=jnp.exp(logs[0]), steepness=jnp.exp(logs[1]))
    coefficients = regress(design, form, g).coefficients
    fitted, stable = design.times(coefficients), g >= form.limit
    threshold = jnp.maximum(jnp.max(fitted, where=~stable, initial=-jnp.inf), form.limit)
    rejected = jnp.sum(jax.nn.sigmoid((threshold - fitted) / softness), where=stable)
    return jnp.log1p(rejected), (coefficients, fitted)


_slope = compiled(jax.value_and_grad(conservatism, has_aux=True))


def _held_out(surrogate: Surrogate, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    study, index = surrogate.study, surrogate.problem.labeller.index
    points = sample_points(study, index, _HELD_OUT, study.settings.surrogate.seed + 1)
    truth = true_labels(build_labeller(study, index, points), study.uncertainty.mean)
    fitted = build_design(surrogate.features, points).times(jnp.asarray(coefficients))
    return np.asarray(truth), np.asarray(fitted)
