"""How many small problems are run together: in bounded memory, and never as batched CPU LAPACK.

jaxlib's batched CPU kernels wait on the thread pool that also runs them, so two at once can
deadlock a small machine. The factorisations here loop on a CPU and batch on other devices.
They are constants to autodiff: callers differentiate implicitly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

# A CPU is fastest when its working set stays in a core's cache.
_CACHE_FLOATS = 300_000
# A working set counts a problem's largest array, of which a program keeps several at once.
_MEMORY_SHARE = 1 / 32
# A device that does not report its memory is taken to have that of a small GPU.
_ASSUMED_BYTES = 8 * 2**30
# Each of a CPU's loops is compiled apart, which takes seconds, so there are few.
_MOST_LOOPS = 2
# A loop of fewer rows than this does not repay compiling it.
_LEAST_LOOP = 16


def working_floats() -> int:
    """The working set of the problems that one device should take at once."""
    if jax.default_backend() == "cpu":
        return _CACHE_FLOATS
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return int(memory * _MEMORY_SHARE / 8)


def map_chunks(function: Callable[[Any], Any], items: Any, floats_each: int) -> Any:
    """`vmap(function)(items)`, in chunks whose working set of `floats_each` an item stays small.

    The last chunk is padded, where `lax.map(batch_size=...)` would compile the body twice.
    """
    count = len(jax.tree.leaves(items)[0])
    chunks = min(count, -(-count * floats_each // working_floats()))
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


def batch_mapped(
    function: Callable[[Any, Array], Any], floats_each: int, threads: int
) -> Callable[[Any, Array], Any]:
    """`function(constants, row)` of a large problem, with its own rule for `vmap` over rows.

    A CPU takes them one after another, in a separate loop for each of its `threads`, since XLA
    runs independent loops side by side. Another device takes as many as its memory holds.
    """

    @custom_vmap
    def mapped(constants: Any, rows: Array) -> Any:
        one, flat = partial(function, constants), rows.reshape(-1, rows.shape[-1])
        if rows.ndim == 1:
            return one(rows)
        if jax.default_backend() == "cpu":
            loops = max(min(threads, _MOST_LOOPS, len(flat) // _LEAST_LOOP), 1)
            parts = [lax.map(one, part) for part in jnp.array_split(flat, loops)]
        else:
            parts = [map_chunks(one, flat, floats_each)]
        joined = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
        return jax.tree.map(lambda a: a.reshape(*rows.shape[:-1], *a.shape[1:]), joined)

    @mapped.def_vmap
    def _(size: int, batched: Any, constants: Any, rows: Array) -> tuple[Any, Any]:
        results = mapped(constants, rows)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


@custom_vmap
def throughout(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, whether the flag holds for the whole batch.

    A `lax.cond` on it still runs one branch, where one on the flag itself would run both.
    """
    return flag


@throughout.def_vmap
def _throughout_batch(_: int, __: Any, flags: Array) -> tuple[Array, bool]:
    return throughout(flags.all()), False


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
eigvalsh = factorisation(lambda matrix: jnp.linalg.eigvalsh(matrix))
eigh = factorisation(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))
