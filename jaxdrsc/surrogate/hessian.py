"""The Hessian of K, with the training points summed before any pair of parameters is taken.

To second order the labels reach the KKT conditions in two ways only: they move the residual at
the optimum, and they change the Gram matrix. Both are expanded in p here, and the conditions are
then differentiated implicitly at a cost that does not depend on the number of points.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import map_chunks
from jaxdrsc.runtime.compiling import stored
from jaxdrsc.runtime.implicit import implicit_root, second_order
from jaxdrsc.surrogate.active_set import FREE
from jaxdrsc.surrogate.fitting import Regression
from jaxdrsc.surrogate.forms import boundary_weights
from jaxdrsc.surrogate.labels import Expansion
from jaxdrsc.surrogate.regression import Optimum, follow, held_bounds, kkt_matrix


def hessian_terms(
    problem: Regression, optimum: Optimum, expansion: Expansion
) -> tuple[Float[Array, " k"], Float[Array, "k p"], Float[Array, "k p p"]]:
    """K, J and H."""
    (labeller, design, form), (value, gradient, curvature) = problem, expansion
    scale, size = labeller.scale, len(optimum.held)
    labels = stored(scale * value)
    weights, by_label = stored(jax.jvp(partial(boundary_weights, form), (labels,), (scale,)))
    matrix = kkt_matrix(design.gram(weights), optimum.rows, optimum.held == FREE)
    residual = _residual_expansion(problem, optimum, value)
    grams = map_chunks(partial(design.gram, by_label), gradient, 4 * value.size)
    pushes = map_chunks(lambda slope: residual(slope, slope, slope)[0], gradient, 4 * value.size)

    def coefficients(change: tuple[Array, Array]) -> Array:
        start = jnp.zeros(2 * size)
        return implicit_root(_shifted, start, optimum.kkt_inverse, matrix, change)[:size]

    def entry(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        i, j = pair
        none = (jnp.zeros((size, size)), jnp.zeros(2 * size))
        # The Gram matrix's own curvature multiplies K − K₀ = 0, so it is left out.
        bend = (none[0], residual(gradient[i], gradient[j], curvature[i, j])[1])
        moves = ((grams[i], pushes[i]), (grams[j], pushes[j]))
        return second_order(coefficients, none, *moves, bend)[1:]

    first, second = np.triu_indices(len(gradient))
    change, bend = map_chunks(entry, (first, second), 4 * value.size + 2 * size**2)
    place = np.zeros((len(gradient),) * 2, dtype=int)
    place[first, second] = place[second, first] = np.arange(len(first))
    fitted = follow(optimum, design, form, labels).coefficients
    return fitted, change[np.diag(place)].T, jnp.moveaxis(bend[place], 2, 0)


def _shifted(step: Float[Array, " 2k"], change: tuple[Array, Array], matrix: Array) -> Array:
    """The KKT residual at a step from the optimum, after these changes to its two parts."""
    gram, push = change
    return matrix @ step + jnp.pad(gram @ step[: len(gram)], (0, len(gram))) + push


def _residual_expansion(
    problem: Regression, optimum: Optimum, value: Float[Array, "m c"]
) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """From ∂_i g, ∂_j g and ∂_ij g to ∂_i and ∂_ij of the residual, with K and λ held."""
    labeller, design, form = problem
    scale, fitted = labeller.scale, design.times(optimum.root[: len(optimum.held)])

    def misfit(g: Array) -> Array:
        return boundary_weights(form, g) * (fitted - g)

    def slack(index: Array) -> Array:
        return -held_bounds(form, scale * index, optimum.held)

    parts = stored(second_order(misfit, scale * value, scale, scale, jnp.zeros_like(scale))[1:])
    linear, square = (design.weighted(part, len(value)) for part in parts)

    def expand(first: Array, second: Array, curvature: Array) -> tuple[Array, Array]:
        _, slope, bend = second_order(slack, value, first, second, curvature)
        bent = linear.transposed_times(curvature) + square.transposed_times(first * second)
        return jnp.append(linear.transposed_times(first), slope), jnp.append(bent, bend)

    return expand
