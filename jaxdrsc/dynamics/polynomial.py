"""Stability without eigenvalues: characteristic polynomials, and Routh's test.

The last axis of every array runs over many small problems, so that each step is one long loop.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def hessenberg(matrix: Float[Array, "n n b"]) -> Float[Array, "n n b"]:
    """A similar matrix that is zero below its first subdiagonal, by Householder's reflections."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def reflect(k: Array, h: Array) -> Array:
        column = jnp.where(rows > k, h[:, k], 0.0)
        length = jnp.sqrt(sum(column**2))
        normal = column + jnp.where(rows == k + 1, jnp.copysign(length, column[k + 1]), 0.0)
        square = sum(normal**2)
        scaled = normal * jnp.where(square > 0, 2 / square, 0.0)
        left: Any = sum(scaled[i] * h[i] for i in range(size))
        right: Any = sum(scaled[j] * h[:, j] for j in range(size))
        right -= normal * sum(scaled * left)
        return h - normal[:, None] * left[None] - right[:, None] * normal[None]

    return lax.fori_loop(0, size - 2, reflect, matrix)


def characteristic(matrix: Float[Array, "n n b"]) -> Float[Array, "n+1 b"]:
    """The coefficients of det(s·I − matrix), from the constant up, by La Budde's recurrence."""
    h, size = hessenberg(matrix), len(matrix)
    rows = jnp.arange(size)[:, None]

    def extend(k: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, minors, products = carried  # of the leading blocks, and of the subdiagonal since
        minors = minors.at[k].set(last)
        products = jnp.where(rows == k, 1.0, products * h[k, k - 1])
        weights = products * h[:, k]
        lower = sum(weights[i] * minors[i] for i in range(size))
        return jnp.roll(last, 1, axis=0) - lower, minors, products

    one = jnp.zeros((size + 1, matrix.shape[-1])).at[0].set(1.0)
    start = one, jnp.zeros((size, *one.shape)), jnp.zeros_like(h[0])
    return lax.fori_loop(0, size, extend, start)[0]


def is_hurwitz(coefficients: Float[Array, "n+1 b"]) -> Bool[Array, " b"]:
    """Whether every root has a negative real part. The highest coefficient must be positive."""
    falling = list(coefficients)[::-1]
    upper, lower = falling[::2], falling[1::2]
    stable = jnp.ones(coefficients.shape[1:], dtype=bool)
    while lower:
        stable &= lower[0] > 0
        pivot, padded = upper[0] / lower[0], [*lower[1:], 0.0]
        upper, lower = lower, [a - pivot * b for a, b in zip(upper[1:], padded, strict=False)]
    return stable
