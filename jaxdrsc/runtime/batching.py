"""How many small problems are run together: in bounded memory, and never as batched CPU LAPACK.

jaxlib's batched CPU kernels wait on the thread pool that also runs them, so two at once can
deadlock a small machine. The factorisations here loop on a CPU and batch on other devices.
They are constants to autodiff: callers differentiate implicitly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

CHUNK_FLOATS = 300_000


def map_chunks(function: Callable[[Any], Any], items: Any, floats_each: int) -> Any:
    """`vmap(function)(items)`, in chunks whose working set of `floats_each` an item stays small.

    The last chunk is padded, where `lax.map(batch_size=...)` would compile the body twice.
    """
    count = len(jax.tree.leaves(items)[0])
    budget = CHUNK_FLOATS * (1 if jax.default_backend() == "cpu" else 200)
    chunks = min(count, -(-count * floats_each // budget))
    if chunks <= 1:
        return jax.vmap(function)(items)
    size = -(-count // chunks)
    if size == 1:
        return lax.map(function, items)
    chunks = -(-count // size)

    def split(array: Array) -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(chunks, size, *array.shape[1:])

    results = lax.map(jax.vmap(function), jax.tree.map(split, items))
    return jax.tree.map(lambda a: a.reshape(chunks * size, *a.shape[2:])[:count], results)


def factorisation(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    looped = sequential_vmap(function)
    return lambda matrix: lax.platform_dependent(
        lax.stop_gradient(matrix), cpu=looped, default=function
    )


def _cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


cholesky = factorisation(_cholesky)
inverse_cholesky = factorisation(
    lambda matrix: solve_triangular(_cholesky(matrix), jnp.eye(len(matrix)), lower=True)
)
inverse = factorisation(jnp.linalg.inv)
eigh = factorisation(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))
