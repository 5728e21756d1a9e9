"""Moments of K from its derivatives, and checks of whether they can be trusted."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.runtime.threads import map_threads
from jaxdrsc.stability.indices import as_vector
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.active_set import FREE, SOLVED
from jaxdrsc.surrogate.choice import fit_and_predict
from jaxdrsc.surrogate.derivatives import trace_terms, with_trace
from jaxdrsc.surrogate.fitting import Regression, Surrogate, fit_surrogate, true_labels
from jaxdrsc.surrogate.forms import Form, lower_bound, upper_bound
from jaxdrsc.surrogate.labels import expand_by_autodiff
from jaxdrsc.surrogate.regression import solve_qp
from jaxdrsc.uncertainty.statistics import Moments

_ADVICE = "; Taylor moments may be wrong, so compare with uncertainty.propagation = 'sampled'"
_PROBE_FLOATS = 2e7
_TOLERATED = 0.25


def taylor_moments(surrogate: Surrogate, checked: bool = True) -> Moments:
    """μ_K = K + ½·tr(H Σ_p) and Σ_K = J Σ_p Jᵀ. Unless `checked`, they get no warnings."""
    uncertainty = surrogate.study.uncertainty
    terms = with_trace(surrogate.problem, uncertainty.mean, uncertainty.factor)
    return moments_from_terms(surrogate, *terms, checked)


def moments_from_terms(
    surrogate: Surrogate,
    coefficients: np.ndarray,
    jacobian: np.ndarray,
    trace: np.ndarray,
    checked: bool = True,
) -> Moments:
    """The same, from K, J and tr(H Σ_p) at the mean."""
    uncertainty = surrogate.study.uncertainty
    # A piece is checked against the true index wherever it is used, so it needs no test draws.
    checked &= not surrogate.is_piece
    doubts = [*_at_the_mean(surrogate), *_nearby(surrogate, jacobian)] if checked else []
    warnings = tuple(doubt + _ADVICE for doubt in doubts if uncertainty.std.any())
    mean, factor = coefficients + trace / 2, jacobian @ uncertainty.factor
    return Moments(surrogate.feature_names, "taylor", mean, factor, warnings)


def moment_map(study: Study) -> Callable[..., tuple[Array, Array]]:
    """The JAX function from the mean and covariance of p to the Taylor mean and covariance of K.

    It takes the keywords of `coefficient_map`, and is NaN where that is.
    """
    problem = fit_surrogate(study).problem

    def moments(
        mean: Any,
        covariance: Any,
        *,
        limit: Any = None,
        nu: Any = None,
        big_m: Any = None,
        steepness: Any = None,
    ) -> tuple[Array, Array]:
        mean, covariance = as_vector(study, "p", mean), jnp.asarray(covariance, dtype=float)
        if covariance.shape != (square := mean.shape * 2):
            raise StudyError(
                f"covariance has shape {covariance.shape}; {study.name} needs {square}"
            )
        varied = problem.with_form(limit=limit, nu=nu, big_m=big_m, steepness=steepness)
        return differentiable_moments(varied, mean, covariance)

    return moments


@jax.jit
def differentiable_moments(
    problem: Regression, mean: Float[Array, " p"], covariance: Float[Array, "p p"]
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """μ_K and Σ_K of any fit or piece, differentiable in the form and in both moments of p."""
    labeller, design, form = problem
    covariance = (covariance + covariance.T) / 2
    expansion = expand_by_autodiff(labeller, mean, covariance)
    optimum = solve_qp(*lax.stop_gradient((design, form, labeller.scale * expansion.value)))
    coefficients, jacobian, trace = trace_terms(problem, optimum, expansion, covariance)
    return coefficients + trace / 2, jacobian @ covariance @ jacobian.T


def _at_the_mean(surrogate: Surrogate) -> list[str]:
    form, fit = surrogate.problem.form, surrogate.fit
    if form.hard:
        return ["the hard regression jumps whenever a point crosses into another region"]
    fitted, g = surrogate.fitted + surrogate.settings["backoff"], surrogate.labels
    upper, lower = jax.device_get(_bounds(form, g))
    touching = int((np.minimum(upper - fitted, fitted - lower) < 1e-9).sum())
    weak = (np.asarray(fit.multipliers)[fit.held != FREE] < 1e-9).any()
    if weak or touching > surrogate.active_constraints:
        return ["the regression's active set is degenerate, so K may have no derivative"]
    return []


@compiled
def _bounds(form: Form, g: Array) -> tuple[Array, Array]:
    return upper_bound(form, g), lower_bound(form, g)


def probe_pairs(surrogate: Surrogate) -> int:
    """More test draws are made where a fit is cheap."""
    labeller = surrogate.problem.labeller
    work = len(labeller.online) * labeller.index.grid.laplacian.size
    return int(np.clip(_PROBE_FLOATS / work, 1, 32 if labeller.index.is_ratio else 4))


def _nearby(surrogate: Surrogate, jacobian: np.ndarray) -> list[str]:
    """Refit at a few mirrored draws."""
    uncertainty, (labeller, design, form) = surrogate.study.uncertainty, surrogate.problem
    scores = np.random.default_rng(0).normal(size=(probe_pairs(surrogate), len(uncertainty.mean)))
    points = uncertainty.from_standard(np.vstack([scores, -scores]))
    fits = map_threads(
        lambda p: jax.device_get(fit_and_predict(design, form, true_labels(labeller, p)).fit),
        list(points),
        labeller.threads,
    )
    if any(fit.status != SOLVED for fit in fits):
        return ["the regression fails within the range of the uncertainty"]
    doubts = []
    if changed := sum({*fit.held} != {*surrogate.fit.held} for fit in fits):
        doubts.append(f"the regression's active set changes in {changed} of {len(fits)} test draws")
    moved = np.array([fit.coefficients for fit in fits]) - surrogate.coefficients
    linear = (points - uncertainty.mean) @ jacobian.T
    spread = np.mean(moved**2, axis=0) + 1e-24
    miss = float(np.median(np.mean((moved - linear) ** 2, axis=0) / spread))
    if miss > _TOLERATED:
        doubts.append(
            f"K is far from linear in p: a line misses {min(miss, 1):.0%} of its variance"
        )
    return doubts
