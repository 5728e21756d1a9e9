"""Exact first and second derivatives of K.

K = h(g(p)). The labels are expanded once for each commitment, and the regression h is then
differentiated implicitly along those expansions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.stability.batching import map_chunks
from jaxdrsc.stability.indices import as_vector
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import require_solved
from jaxdrsc.surrogate.fitting import Problem, fit_surrogate
from jaxdrsc.surrogate.labels import expand_labels
from jaxdrsc.surrogate.regression import follow, solve_qp


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """K (k), its Jacobian (k, p) and its Hessian (k, p, p), which is None if not asked for."""

    features: tuple[str, ...]
    parameters: tuple[str, ...]
    coefficients: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray | None


def sensitivities(study: Study, p: Any = None, *, hessian: bool = True) -> Sensitivities:
    """K and its derivatives at `p`, by default the mean. Another p needs no recompilation."""
    surrogate, uncertainty = fit_surrogate(study), study.uncertainty
    p = np.asarray(as_vector(study, "p", uncertainty.mean if p is None else p))
    if not (p > 0).all():
        raise StudyError(f"p must be positive; {uncertainty.names[int(np.argmin(p > 0))]} is not")
    if hessian:
        status, coefficients, jacobian, second = jax.device_get(
            with_hessian(surrogate.problem, p)
        )
    else:
        status, coefficients, jacobian, _ = jax.device_get(
            with_trace(surrogate.problem, p, uncertainty.factor)
        )
        second = None
    require_solved(status)
    return Sensitivities(surrogate.feature_names, uncertainty.names, coefficients, jacobian, second)


def _along(problem: Problem, value: Array) -> tuple[Array, Callable[..., tuple[Array, ...]]]:
    """Solve once; return the status and (a, b, c) -> (K, h′[a], h″[a, b] + h′[c])."""
    labeller, design, form = problem
    optimum = solve_qp(design, form, labeller.scale * value)

    def coefficients(index: Array) -> Array:
        return follow(optimum, design, form, labeller.scale * index).coefficients

    def slope(index: Array, tangent: Array) -> tuple[Array, Array]:
        return jax.jvp(coefficients, (index,), (tangent,))

    def derivatives(first: Array, second: Array, curvature: Array) -> tuple[Array, ...]:
        (fitted, change), (_, bend) = jax.jvp(slope, (value, first), (second, curvature))
        return fitted, change, bend

    return optimum.status, derivatives


@jax.jit
def with_hessian(
    problem: Problem, p: Float[Array, " p"]
) -> tuple[Array, Float[Array, " k"], Float[Array, "k p"], Float[Array, "k p p"]]:
    value, gradient, curvature = expand_labels(problem.labeller, p)
    status, derivatives = _along(problem, value)
    first, second = np.triu_indices(len(p))

    def entry(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        return derivatives(gradient[pair[0]], gradient[pair[1]], curvature[pair])

    fitted, change, bend = map_chunks(entry, (first, second), problem.labeller.scale.size * 8)
    place = np.zeros((len(p),) * 2, dtype=int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return status, fitted[0], change[np.diag(place)].T, jnp.moveaxis(bend[place], 2, 0)


@jax.jit
def with_trace(
    problem: Problem, p: Float[Array, " p"], factor: Float[Array, "p p"]
) -> tuple[Array, Float[Array, " k"], Float[Array, "k p"], Float[Array, " k"]]:
    """As `with_hessian`, but tr(H Σ_p) in place of H, from p directions instead of p²/2.

    tr(H Σ) = Σ_i h″[∂_i g, (Σ ∇g)_i] + h′[tr(∇²g Σ)].
    """
    value, gradient, trace = expand_labels(problem.labeller, p, factor)
    status, derivatives = _along(problem, value)
    weighted = jnp.tensordot(factor @ factor.T, gradient, axes=1)
    entry = partial(derivatives, curvature=trace / len(p))
    fitted, change, bend = map_chunks(
        lambda pair: entry(*pair), (gradient, weighted), problem.labeller.scale.size * 8
    )
    return status, fitted[0], change.T, bend.sum(axis=0)
