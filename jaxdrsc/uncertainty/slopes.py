"""How a fit's stability margin moves with the moments of p, the safety factor and the limit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.surrogate.fitting import Regression, refit
from jaxdrsc.surrogate.labels import expand_by_autodiff
from jaxdrsc.surrogate.regression import regress
from jaxdrsc.uncertainty.taylor import differentiable_moments


class Inputs(NamedTuple):
    """`radius` is k_η. `limit` is the regression's, which places its weights and its bounds."""

    mean: Float[Array, " p"]
    std: Float[Array, " p"]
    radius: Float[Array, ""]
    limit: Float[Array, ""]


def _nominal(problem: Regression, covariance: Array, x: Array, inputs: Inputs) -> Array:
    return x @ refit(problem, inputs.mean).coefficients


def _robust(problem: Regression, covariance: Array, x: Array, inputs: Inputs) -> Array:
    mean, spread = differentiable_moments(problem, inputs.mean, covariance)
    return x @ mean - inputs.radius * _root(((x @ spread) * x).sum(axis=1))


def _learned(problem: Regression, covariance: Array, x: Array, inputs: Inputs) -> Array:
    value, gradient, trace = expand_by_autodiff(problem.labeller, inputs.mean, covariance)
    deviation = _root((jnp.tensordot(covariance, gradient, axes=1) * gradient).sum(axis=0))
    bounds = problem.labeller.scale * (value + trace / 2 - inputs.radius * deviation)
    return x @ regress(problem.design, problem.form, bounds).coefficients


def _root(variance: Array) -> Array:
    """With a slope of 0 where nothing is uncertain, and not NaN."""
    return jnp.sqrt(jnp.where(variance > 0, variance, 1.0)) * (variance > 0)


def _slopes_of(left_side: Callable[..., Array]) -> Callable[..., Inputs]:
    def weighted_sum(
        inputs: Inputs, problem: Regression, correlation: Array, x: Array, weights: Array
    ) -> Array:
        covariance = jnp.outer(inputs.std, inputs.std) * correlation
        return weights @ left_side(problem.with_form(limit=inputs.limit), covariance, x, inputs)

    return compiled(jax.grad(weighted_sum))


# For each fitted case, the gradient of a weighted sum of its left side over rows of features.
nominal_slopes, robust_slopes, learned_slopes = map(_slopes_of, (_nominal, _robust, _learned))
