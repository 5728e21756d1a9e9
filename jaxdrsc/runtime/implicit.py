"""Implicit differentiation of a root, in both modes and to any order. The only use of jaxopt."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Float


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    residual: Callable[[Array, Any, Any], Array],
    root: Float[Array, " n"],
    inverse: Float[Array, "n n"],
    constants: Any,
    arguments: Any,
) -> Float[Array, " n"]:
    """`root`, as a function of `arguments` through residual(root, arguments, constants) = 0.

    `inverse` is that of the residual's symmetric Jacobian at the root. jaxopt's own
    `custom_root` is reverse-only, so its `root_jvp` is wrapped instead.
    """
    return root


@implicit_root.defjvp
def _root_jvp(residual: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces its retirement
        from jaxopt.implicit_diff import root_jvp  # a run whose programs were kept never needs it

    _, inverse, constants, arguments = primals
    root = implicit_root(residual, *primals)

    def solve(matvec: Callable[[Array], Array], rhs: Array) -> Array:
        # Higher orders differentiate `matvec`, so the matrix itself is never differentiated.
        return lax.custom_linear_solve(matvec, rhs, lambda _, b: inverse @ b, symmetric=True)

    def optimality(solution: Array, varied: Any) -> Array:
        return residual(solution, varied, constants)

    return root, root_jvp(optimality, root, (arguments,), (tangents[3],), solve)


def second_order(
    function: Callable[[Any], Array], at: Any, first: Any, second: Any, curvature: Any
) -> tuple[Array, Array, Array]:
    """f, f′[first] and f″[first, second] + f′[curvature]."""

    def slope(point: Any, tangent: Any) -> tuple[Array, Array]:
        return jax.jvp(function, (point,), (tangent,))

    (value, change), (_, bend) = jax.jvp(slope, (at, first), (second, curvature))
    return value, change, bend
