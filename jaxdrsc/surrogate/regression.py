"""The constrained, weighted regression: labels in, K out, differentiable through its KKT system."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdrsc.runtime.batching import inverse_cholesky, throughout
from jaxdrsc.runtime.compiling import stored
from jaxdrsc.runtime.implicit import implicit_root
from jaxdrsc.surrogate.active_set import FREE, SOLVED, STALLED, WorkingSet, project, unconstrained
from jaxdrsc.surrogate.design import Design, over_levels
from jaxdrsc.surrogate.forms import Form, boundary_weights, lower_bound, surely_within, upper_bound

RANK_DEFICIENT, BAD_LABELS = 3, 4
_LEAST_PIVOT = 1e-11


class Fit(NamedTuple):
    """K is NaN unless the status is SOLVED.

    `held` numbers the active constraints: 2i for point i's upper bound, 2i + 1 for its lower.
    """

    coefficients: Float[Array, " k"]
    multipliers: Float[Array, " k"]
    held: Int[Array, " k"]
    status: Int[Array, ""]


class Optimum(NamedTuple):
    """A solved QP: (K, λ), the inverse of its KKT matrix, and its active rows ±X."""

    root: Float[Array, " 2k"]
    kkt_inverse: Float[Array, "2k 2k"]
    held: Int[Array, " k"]
    rows: Float[Array, "k k"]
    status: Int[Array, ""]


def regress(design: Design, form: Form, g: Float[Array, "l c"]) -> Fit:
    return follow(solve_qp(*lax.stop_gradient((design, form, g))), design, form, g)


def follow(optimum: Optimum, design: Design, form: Form, g: Float[Array, "l c"]) -> Fit:
    """The fit at the `form` and `g` that gave `optimum`, as a differentiable function of both."""
    constants = (design, optimum.held, optimum.rows)
    root = implicit_root(kkt_residual, optimum.root, optimum.kkt_inverse, constants, (form, g))
    root *= jnp.where(optimum.status == SOLVED, 1.0, jnp.nan)
    coefficients, multipliers = jnp.split(root, 2)
    coefficients -= form.backoff * (jnp.arange(len(coefficients)) == 0)
    return Fit(coefficients, multipliers, optimum.held, optimum.status)


def kkt_residual(
    root: Float[Array, " 2k"], varied: tuple[Form, Array], constants: tuple[Design, Array, Array]
) -> Float[Array, " 2k"]:
    """Stationarity, then each active constraint as an equation, or λ = 0 in a free slot."""
    (form, g), (design, held, rows) = varied, constants
    coefficients, multipliers = jnp.split(root, 2)
    misfit = boundary_weights(form, g) * (design.times(coefficients) - g)
    slack = rows @ coefficients - held_bounds(form, g, held)
    return jnp.concatenate(
        [
            design.transposed_times(misfit) + multipliers @ rows,
            jnp.where(held == FREE, multipliers, slack),
        ]
    )


def kkt_matrix(gram: Array, rows: Array, free: Array) -> Float[Array, "2k 2k"]:
    """The Jacobian of `kkt_residual` in its root."""
    return jnp.block([[gram, rows.T], [rows, jnp.diag(free.astype(float))]])


def solve_qp(design: Design, form: Form, g: Float[Array, "l c"]) -> Optimum:
    weights = stored(boundary_weights(form, g))
    gram, target = design.gram(weights), design.transposed_times(weights * g)
    whiten, full_rank = _whitening(gram)
    work = _constrained(design, form, g, whiten, whiten @ target)
    rows = jax.vmap(partial(_signed_row, design))(work.held)

    # One Newton step on the KKT system removes what round-off the updates gathered.
    coefficients = work.z @ whiten
    gradient = whiten @ (target - gram @ coefficients - work.multipliers @ rows)
    shortfall = held_bounds(form, g, work.held) - rows @ coefficients
    change = work.pseudoinverse @ (gradient - shortfall @ work.pseudoinverse)
    coefficients += (gradient - change @ work.normals) @ whiten

    lost = (work.status == SOLVED) & ~jnp.isfinite(coefficients).all()
    status = jnp.where(lost, STALLED, work.status)
    status = jnp.where(full_rank, status, RANK_DEFICIENT)
    # A bound that is NaN is never found violated, which would pass for a solution.
    status = jnp.where(jnp.isnan(form.big_m * form.steepness), STALLED, status)
    return Optimum(
        root=jnp.concatenate([coefficients, work.multipliers + change]),
        kkt_inverse=_kkt_inverse(whiten, work),
        held=work.held,
        rows=rows,
        status=jnp.where(jnp.isfinite(target).all(), status, BAD_LABELS),
    )


def _kkt_inverse(whiten: Float[Array, "k k"], work: WorkingSet) -> Float[Array, "2k 2k"]:
    """The inverse of `kkt_matrix`, from the factors that the search has left.

    LAPACK would start threads at this size, which halves the speed under a caller's own `jit`.
    """
    rough = work.pseudoinverse
    dual = 2 * rough - rough @ work.normals.T @ rough  # a Newton step against round-off
    coupling = dual @ whiten
    along = whiten - work.normals.T @ coupling
    corner = jnp.diag((work.held == FREE).astype(float)) - dual @ dual.T
    return jnp.block([[along.T @ along, coupling.T], [coupling, corner]])


def _constrained(
    design: Design, form: Form, g: Array, whiten: Float[Array, "k k"], start: Float[Array, " k"]
) -> WorkingSet:
    """The nearest whitened K to `start` that meets every bound. Often that is `start` itself."""

    def search(start: Array) -> WorkingSet:
        upper, lower = upper_bound(form, g), lower_bound(form, g)

        def most_violated(z: Array) -> tuple[Array, Array]:
            fitted = design.times(z @ whiten)
            excess = jnp.maximum(fitted - upper, lower - fitted)
            # A maximum vectorises and an argmax does not, so the long axis gets only the first.
            commitment = jnp.argmax(excess.max(axis=0))
            level = jnp.argmax(excess[:, commitment])
            below = fitted[level, commitment] < lower[level, commitment]
            return excess[level, commitment], 2 * (level * g.shape[1] + commitment) + below

        return project(start, most_violated, lambda number: whiten @ _signed_row(design, number))

    if form.hard:
        return search(start)
    # Counted in floats, since XLA vectorises neither a mask nor its reduction.
    outside = jnp.where(surely_within(form, g, design.times(start @ whiten)), 0.0, 1.0)
    within = over_levels(outside[None]).sum() == 0
    return lax.cond(throughout(within), unconstrained, search, start)


def _signed_row(design: Design, number: Array) -> Float[Array, " k"]:
    return jnp.where(number == FREE, 0, 1 - 2 * (number % 2)) * design.row(number // 2)


def _whitening(gram: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Array]:
    """W with W·gram·Wᵀ = I, and whether the weighted features determine K."""
    scale = lax.rsqrt(jnp.diagonal(gram))
    root = inverse_cholesky(gram * jnp.outer(scale, scale))
    full_rank = jnp.all((jnp.diagonal(root) ** -2 > _LEAST_PIVOT) & (jnp.diagonal(gram) > 1e-12))
    return root * scale[None], full_rank


def held_bounds(form: Form, g: Array, held: Array) -> Float[Array, " k"]:
    label = g.ravel()[held // 2]
    bounds = jnp.where(held % 2, -lower_bound(form, label), upper_bound(form, label))
    return jnp.where(held == FREE, 0.0, bounds)
