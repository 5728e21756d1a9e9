"""The rightmost eigenvalue of a state matrix, for small-signal indices."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import factorisation, inverse

_eig = factorisation(lambda matrix: tuple(jnp.linalg.eig(matrix)))


def spectral_abscissa(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The largest real part of an eigenvalue, with derivatives of any order where it is simple.

    `jnp.linalg.eigvals` has a first derivative only, and Taylor moments need the second.
    """
    values, vectors = _eig(matrix)
    critical = jnp.argmax(values.real)
    value, vector = values[critical], vectors[:, critical]
    shifted = lax.stop_gradient(matrix) - value * jnp.eye(len(matrix))
    bordered = inverse(
        jnp.block([[shifted, -vector[:, None]], [vector.conj()[None], jnp.zeros((1, 1))]])
    )

    def residual(pair: Array) -> Array:
        v, s = pair[:-1], pair[-1]
        return jnp.append(matrix @ v - s * v, vector.conj() @ v - 1)

    pair = lax.custom_root(
        residual,
        jnp.append(vector, value),
        lambda _, solution: solution,
        lambda matvec, rhs: lax.custom_linear_solve(
            matvec, rhs, lambda _, b: bordered @ b, lambda _, b: b @ bordered
        ),
    )
    return pair[-1].real
