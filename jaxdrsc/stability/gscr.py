"""The generalised short-circuit ratio, gSCR = 1/λmax(P^½ Z P^½)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import eigh, inverse_cholesky
from jaxdrsc.stability.eigenvalues import largest_eigenvalues
from jaxdrsc.stability.reduction import Grid

_REPEATED = 1e-9


class _Critical(NamedTuple):
    """gSCR, its mode v with vᵀPv = 1, and Woodbury factors of (B − gP)⁻¹ away from v."""

    grid: Grid
    ratio: Float[Array, ""]
    mode: Float[Array, " n"]
    root: Float[Array, "n n"]
    modes: Float[Array, "n f"]
    weights: Float[Array, " f"]


def gscr(
    grid: Grid, susceptances: Float[Array, " p"], load: Float[Array, " f"]
) -> Float[Array, ""]:
    """The least g with B v = g P v, differentiated implicitly to any order.

    The equation is linear in P, so the derivative is right also where a farm's output is 0.
    At a repeated eigenvalue it is that of one critical mode, and finite.
    """
    power = jnp.concatenate([jnp.zeros(len(grid.laplacian) - len(load)), load])
    return _ratio(_critical(*lax.stop_gradient((grid, susceptances, load))), susceptances, power)


def _critical(grid: Grid, susceptances: Array, load: Array) -> _Critical:
    root = inverse_cholesky(grid.matrix(susceptances))
    sites = len(load)
    scaled = root[-sites:, -sites:] * jnp.sqrt(load)[None]
    values, vectors = eigh(scaled.T @ scaled)
    modes = root[-sites:].T @ (scaled @ vectors)
    top = values[-1]
    return _Critical(grid, 1 / top, modes[:, -1] / top, root, modes, mode_weights(values))


def mode_weights(values: Float[Array, "f ..."]) -> Float[Array, "f ..."]:
    """Each mode's weight in the resolvent. That of a critical one cancels its part of B⁻¹."""
    top = values[-1:]
    apart = top - values > _REPEATED * top
    return jnp.where(apart, 1 / jnp.where(apart, top - values, 1.0), -1 / top)


@jax.custom_jvp
def _ratio(known: _Critical, susceptances: Array, power: Array) -> Array:
    return known.ratio


@jax.custom_jvp
def _mode(known: _Critical, susceptances: Array, power: Array) -> Array:
    return known.mode


@_ratio.defjvp
def _ratio_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dg = vᵀ(dB − g dP)v."""
    g, v = _ratio(*primals), _mode(*primals)
    return g, (v @ primals[0].grid.incidence) ** 2 @ tangents[1] - g * (v**2 @ tangents[2])


@_mode.defjvp
def _mode_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Solve the perturbed eigenproblem, bordered by the perturbed vᵀPv = 1."""
    (known, susceptances, power), (_, d_susceptances, d_power) = primals, tangents
    grid, g, v = known.grid, _ratio(*primals), _mode(*primals)

    def bordered(x: Array) -> Array:
        shifted = grid.times(susceptances, x[:-1]) - g * power * x[:-1]
        return jnp.append(shifted - x[-1] * power * v, -(power * v) @ x[:-1])

    def solve(_: object, rhs: Array) -> Array:
        b = rhs[:-1]
        away = (known.root @ b) @ known.root + known.modes @ (known.weights * (b @ known.modes))
        return jnp.append(away - rhs[-1] * known.mode, -(known.mode @ b))

    pushed = g * d_power * v - grid.incidence @ (d_susceptances * (v @ grid.incidence))
    rhs = jnp.append(pushed, v**2 @ d_power / 2)
    return v, lax.custom_linear_solve(bordered, rhs, solve, symmetric=True)[:-1]


def many_gscr(impedance: Float[Array, "f f c"], load: Float[Array, "f c"]) -> Float[Array, " c"]:
    """Values only."""
    root = jnp.sqrt(load)
    return 1 / largest_eigenvalues(root[:, None] * impedance * root[None])
