"""The rightmost eigenvalue of a state matrix, for small-signal indices."""

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex, Float

from jaxdrsc.runtime.batching import inverse

# So many terms give the exponential of a matrix of norm ½ to round-off.
_TERMS = 14
# Each squaring doubles the time, so these separate any two modes that float64 can tell apart.
_SQUARINGS = 64
# Time runs this far off the real axis, so that one of a conjugate pair outgrows the other.
_TILT = 1e-11
# Squaring leaves about half of the digits, and each step of Newton's method doubles them.
_NEWTON_STEPS = 2


def spectral_abscissa(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The largest real part of an eigenvalue, with derivatives of any order where it is simple.

    `jnp.linalg.eigvals` has a first derivative only, and Taylor moments need the second.
    """
    fixed = lax.stop_gradient(jnp.asarray(matrix, jnp.result_type(matrix, jnp.float64)))
    value, vector = lax.platform_dependent(fixed, cpu=_by_lapack, default=rightmost_by_squaring)
    bordered = _bordered_inverse(fixed, value, vector)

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


@sequential_vmap
def _by_lapack(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eig(matrix)
    critical = jnp.argmax(values.real)
    return values[critical], vectors[:, critical]


def rightmost_by_squaring(
    matrix: Float[Array, "n n"],
) -> tuple[Complex[Array, ""], Complex[Array, " n"]]:
    """The eigenvalue and its unit vector, as the mode that outlasts the others in exp(A·t).

    On CUDA, JAX's `eig` hands each matrix to LAPACK on the host unless cuSOLVER is 11.7.1 or
    newer. This takes only products and inverses, which stay on the device and run as a batch.
    """
    size = jnp.abs(matrix).sum(axis=0).max()
    step = matrix * (1 - 1j * _TILT) / jnp.where(size > 0, 2 * size, 1.0)
    flow = identity = jnp.eye(len(matrix), dtype=complex)
    for term in range(_TERMS, 0, -1):
        flow = identity + step @ flow / term
    flow = lax.fori_loop(0, _SQUARINGS, lambda _, a: a @ a / jnp.abs(a @ a).max(), flow)
    vector = flow[:, jnp.argmax(jnp.abs(flow).sum(axis=0))]
    vector /= jnp.linalg.norm(vector)
    value = vector.conj() @ matrix @ vector
    for _ in range(_NEWTON_STEPS):
        miss = jnp.append(matrix @ vector - value * vector, 0)
        change = _bordered_inverse(matrix, value, vector) @ miss
        # A repeated eigenvalue makes that matrix singular, and is kept as it was found.
        change = jnp.where(jnp.linalg.norm(change[:-1]) < 0.5, change, 0)
        value, vector = value - change[-1], vector - change[:-1]
        vector /= jnp.linalg.norm(vector)
    return value, vector


def _bordered_inverse(matrix: Array, value: Array, vector: Array) -> Complex[Array, "n+1 n+1"]:
    """Of the Jacobian of A·v = s·v and vᴴv = 1, in v and s."""
    shifted = matrix - value * jnp.eye(len(matrix))
    return inverse(
        jnp.block([[shifted, -vector[:, None]], [vector.conj()[None], jnp.zeros((1, 1))]])
    )
