"""K with its Jacobian and Hessian as one JAX function of p, which transformations can take."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import batch_mapped, throughout
from jaxdrsc.runtime.compiling import firmly_stored
from jaxdrsc.runtime.devices import on_own_shard
from jaxdrsc.stability.expansion import expand_gscr
from jaxdrsc.stability.indices import RATIOS, as_vector
from jaxdrsc.stability.low_rank import invert_passive
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.active_set import SOLVED
from jaxdrsc.surrogate.fitting import Regression, fit_surrogate, refit
from jaxdrsc.surrogate.hessian import hessian_terms
from jaxdrsc.surrogate.labels import Expansion, Labeller, _points_last, expand_by_autodiff
from jaxdrsc.surrogate.regression import solve_qp

Terms = tuple[Float[Array, " k"], Float[Array, "k p"], Float[Array, "k p p"]]


def sensitivity_map(study: Study) -> Callable[[Any], Terms]:
    """The JAX function p -> (K, Jacobian, Hessian), for `jit`, `vmap`, `grad` and `shard_map`.

    A regression that fails at the mean raises here. At another p, all three are NaN where it
    fails, since compiled code cannot raise.
    """
    problem = fit_surrogate(study).problem
    return lambda p: _compiled_terms(problem, as_vector(study, "p", p))


@jax.custom_jvp
def _terms(problem: Regression, p: Float[Array, " p"]) -> Terms:
    labeller = problem.labeller
    each = labeller.index.floats_per_point + len(p) ** 2 * len(labeller.power_mw)
    floats = len(labeller.online) * each + len(p) * labeller.scale.size
    return on_own_shard(partial(batch_mapped(_values, floats, labeller.threads), problem), p)


@_terms.defjvp
def _terms_jvp(primals: tuple[Regression, Array], tangents: tuple[Any, Array]) -> tuple:
    """The slopes of K and of its Jacobian are at hand, so only the Hessian's takes autodiff."""
    (problem, p), move = primals, tangents[1]
    terms = _terms(problem, p)

    @jax.checkpoint  # so that reverse mode does none of this unless the Hessian is used
    def third(at: Array, direction: Array) -> Array:
        return jnp.tensordot(direction, on_own_shard(partial(_third, problem), at), axes=1)

    return terms, (terms[1] @ move, terms[2] @ move, third(p, move))


def _third(problem: Regression, p: Float[Array, " p"]) -> Float[Array, "p k p p"]:
    """The Hessian's slope in one parameter after another, which bounds the memory."""
    hessian = jax.jacfwd(jax.jacfwd(lambda q: refit(problem, q).coefficients))
    return lax.map(lambda direction: jax.jvp(hessian, (p,), (direction,))[1], jnp.eye(len(p)))


_compiled_terms = jax.jit(_terms)


@jax.jit  # so that it is traced once for all its loops
@firmly_stored()
def _values(problem: Regression, p: Float[Array, " p"]) -> Terms:
    expansion = _expansion(problem.labeller, p)
    optimum = solve_qp(problem.design, problem.form, problem.labeller.scale * expansion.value)
    terms = hessian_terms(problem, optimum, expansion)
    return jax.tree.map(lambda term: jnp.where(optimum.status == SOLVED, term, jnp.nan), terms)


def _expansion(source: Labeller, p: Float[Array, " p"]) -> Expansion:
    """As `expand_labels`, for a p that may be traced."""
    grid, plain = source.index.grid, partial(expand_by_autodiff, source)
    factors = 0 if grid.scaling is None else grid.scaling.shape[1]
    is_crowded = len(p) > max(3 * len(grid.laplacian), 32)
    if source.index.rule != RATIOS["gscr"] or factors > 1 or is_crowded:
        return plain(p)

    def in_closed_form(p: Array) -> Expansion:
        outputs = jnp.swapaxes(source.power_mw, 0, 1)
        whole = _points_last(
            expand_gscr(grid, source.online, outputs, p, None, source.enumerated)[0]
        )
        return _over_factor(whole, p[-1]) if factors else whole

    return lax.cond(throughout(invert_passive(grid).suits(1 / p)), in_closed_form, plain, p)


def _over_factor(plain: Expansion, factor: Array) -> Expansion:
    """One factor on all needs, which is the last of p, divides the index."""
    value, gradient, curvature = (part / factor for part in plain)
    gradient = gradient.at[-1].set(-value / factor)
    curvature = curvature.at[-1].add(-gradient / factor).at[:, -1].add(-gradient / factor)
    return Expansion(value, gradient, curvature)
