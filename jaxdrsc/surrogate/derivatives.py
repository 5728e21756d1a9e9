"""Exact first and second derivatives of K.

K = h(g(p)). The labels are expanded once for each commitment, and the regression h is then
differentiated implicitly along those expansions.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import map_chunks
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.runtime.implicit import second_order
from jaxdrsc.stability.indices import parameter_point
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import fit_and_predict, require_solved
from jaxdrsc.surrogate.fitting import HasSurrogate, Regression, surrogate_of
from jaxdrsc.surrogate.hessian import hessian_terms
from jaxdrsc.surrogate.labels import Expansion, expand_labels
from jaxdrsc.surrogate.regression import Optimum, follow


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """K (k), its Jacobian (k, p) and its Hessian (k, p, p), which is None if not asked for."""

    features: tuple[str, ...]
    parameters: tuple[str, ...]
    coefficients: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray | None


def sensitivities(
    study: Study | HasSurrogate, p: Any = None, *, hessian: bool = True
) -> Sensitivities:
    """K and its derivatives at `p`, by default the mean. Another p needs no recompilation."""
    surrogate = surrogate_of(study)
    uncertainty, p = surrogate.study.uncertainty, parameter_point(surrogate.study, p)
    names = (surrogate.feature_names, uncertainty.names)
    if hessian:
        return Sensitivities(*names, *with_hessian(surrogate.problem, p))
    return Sensitivities(*names, *with_trace(surrogate.problem, p, uncertainty.factor)[:2], None)


def with_hessian(problem: Regression, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """K (k), J (k, p) and H (k, p, p)."""
    expansion = expand_labels(problem.labeller, p)
    return jax.device_get(_hessian(problem, _solve(problem, expansion), expansion))


def with_trace(
    problem: Regression, p: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `with_hessian`, but tr(H Σ_p) in place of H, from p directions instead of p²/2."""
    expansion, covariance = expand_labels(problem.labeller, p, factor), factor @ factor.T
    return jax.device_get(_trace(problem, _solve(problem, expansion), expansion, covariance))


def _solve(problem: Regression, expansion: Expansion) -> Optimum:
    """Compiled apart from the derivatives, because the fit has already compiled it."""
    g = np.asarray(problem.labeller.scale) * np.asarray(expansion.value)
    optimum = fit_and_predict(problem.design, problem.form, g).optimum
    require_solved(optimum.status)
    return optimum


def trace_terms(
    problem: Regression, optimum: Optimum, expansion: Expansion, covariance: Float[Array, "p p"]
) -> tuple[Float[Array, " k"], Float[Array, "k p"], Float[Array, " k"]]:
    """K, J and tr(H Σ) = Σ_i h″[∂_i g, (Σ ∇g)_i] + h′[tr(∇²g Σ)]."""
    (labeller, design, form), (value, gradient, trace) = problem, expansion
    weighted = jnp.tensordot(covariance, gradient, axes=1)

    def coefficients(index: Array) -> Array:
        return follow(optimum, design, form, labeller.scale * index).coefficients

    def entry(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        return second_order(coefficients, value, *pair, trace / len(covariance))

    fitted, change, bend = map_chunks(entry, (gradient, weighted), labeller.scale.size * 8)
    return fitted[0], change.T, bend.sum(axis=0)


_hessian, _trace = compiled(hessian_terms), compiled(trace_terms)
