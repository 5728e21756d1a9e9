"""Z, the block of B⁻¹ at the farm nodes: one differentiable, or many at once for values only."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import cholesky, inverse_cholesky, map_chunks
from jaxdrsc.runtime.compiling import flattened, stored
from jaxdrsc.stability.low_rank import (
    Passive,
    block_impedance,
    block_sizes,
    invert_passive,
    online_first,
    smallest_block,
    switch_each,
)
from jaxdrsc.stability.reduction import Grid

# With fewer operations than this, the blocks take longer to compile than they save.
_WORTH_BLOCKS = 3e8


def farm_impedance(grid: Grid, susceptances: Float[Array, " p"]) -> Float[Array, "f f"]:
    root = inverse_cholesky(grid.matrix(susceptances))

    def column(injection: Array) -> Array:
        return lax.custom_linear_solve(
            lambda v: grid.times(susceptances, v),
            injection,
            lambda _, rhs: (root @ rhs) @ root,
            symmetric=True,
        )

    return jax.vmap(column)(jnp.eye(len(root))[-grid.farm_nodes :])[:, -grid.farm_nodes :]


def many_impedances(grid: Grid, susceptances: Float[Array, "c p"]) -> Float[Array, "f f c"]:
    if len(susceptances) * len(grid.laplacian) ** 3 > _WORTH_BLOCKS and len(grid.laplacian) > 32:
        return _impedances_by_blocks(grid, susceptances)

    def reduced(row: Array) -> Array:
        return _keep_last(grid.matrix(row), grid.farm_nodes)

    admittances = map_chunks(reduced, susceptances, grid.laplacian.size)
    return _invert(jnp.moveaxis(admittances, 0, -1))


def _impedances_by_blocks(grid: Grid, susceptances: Float[Array, "c p"]) -> Float[Array, "f f c"]:
    """Commitments with few sources online take the low-rank route, and the rest the whole B."""
    passive, sites = invert_passive(grid), grid.farm_nodes
    sizes = [size for size in block_sizes(susceptances.shape[1]) if size < len(grid.laplacian)]

    def whole(grid: Grid, _: Passive, row: Array, __: Array) -> Array:
        root = inverse_cholesky(_keep_last(grid.matrix(row), sites))
        return root.T @ root

    def block(size: int, _: Grid, *arguments: Any) -> Array:
        return block_impedance(size, *arguments)

    routes: list[Callable[..., Array]] = [*(partial(block, size) for size in sizes), whole]

    def one(row: Array) -> Array:
        branch = jnp.where(passive.suits(row), smallest_block(sizes, row), len(sizes))
        return switch_each(branch, routes, grid, passive, row, online_first(row))

    on_cpu = jax.default_backend() == "cpu"
    floats = 4 * susceptances.shape[1] if on_cpu else grid.laplacian.size
    return jnp.moveaxis(map_chunks(one, susceptances, floats), 0, -1)


def enumerated_impedances(
    grid: Grid, switchable: tuple[int, ...], p: Float[Array, " p"]
) -> Float[Array, "f f c"]:
    """Z for every commitment; source `switchable[j]` is on where bit j of the position is set.

    Commitments share work as a binary tree: each source doubles the batch, and its node is
    eliminated as soon as no later source needs it, so the widest level is the smallest.
    """
    nodes = [grid.source_nodes[i] for i in switchable]
    sites = list(range(len(grid.laplacian)))[-grid.farm_nodes :]
    last_use = [n for j, n in enumerate(nodes) if n not in nodes[j + 1 :] and n not in sites]
    live = last_use + sites
    order = np.array([n for n in range(len(grid.laplacian)) if n not in live] + live)
    fixed = grid.matrix(jnp.where(np.isin(np.arange(len(p)), switchable), 0.0, 1 / p))
    if len(order) > len(live):
        fixed = _schur(fixed[order][:, order], len(order) - len(live))
    else:
        fixed = fixed[order][:, order]
    # One quotient for all, since XLA hands work to another core if much can start at once.
    batch, off_and_on = fixed[:, :, None], stored(jnp.array([[0.0], [1.0]]) / p[None])
    for j, (source, node) in enumerate(zip(switchable, nodes, strict=True)):
        added = off_and_on[:, source, None]
        if node in sites or node in nodes[j + 1 :]:
            at = np.diag(np.equal(live, node))
            wide = batch[:, :, None] + at[:, :, None, None] * added[None, None]
        else:
            row, pivot = batch[0, 1:, None], stored(1 / (batch[0, :1] + added))
            wide = batch[1:, 1:, None] - row[:, None] * row[None] * pivot[None, None]
            live = live[1:]
        batch = flattened(wide)
    if len(switchable) == len(grid.source_nodes):
        batch = batch.at[:, :, 0].set(np.eye(len(live)))  # all off: singular, masked later
    return _invert(batch)


def _keep_last(matrix: Float[Array, "n n"], count: int) -> Float[Array, "f f"]:
    """Kron reduction of a definite matrix: the last block of its Cholesky factor, squared."""
    block = cholesky(matrix)[-count:, -count:]
    return block @ block.T


def _schur(matrix: Float[Array, "n n"], count: int) -> Float[Array, "m m"]:
    """Eliminate the first `count` nodes. What is left may be singular."""
    if count == 1:  # LAPACK's calls would cost far more than this
        return matrix[1:, 1:] - jnp.outer(matrix[0, 1:], matrix[0, 1:]) / matrix[0, 0]
    coupling = inverse_cholesky(matrix[:count, :count]) @ matrix[:count, count:]
    return matrix[count:, count:] - coupling.T @ coupling


def _invert(batch: Float[Array, "f f c"]) -> Float[Array, "f f c"]:
    """Gauss-Jordan sweeps across the batch, which need no pivoting on definite matrices."""
    if len(batch) == 3:
        return _by_cofactors(batch)
    for k, at in enumerate(np.eye(len(batch), dtype=bool)):
        u = jnp.where(at[:, None], -1.0, batch[k])
        kept = jnp.where((at[:, None] | at)[:, :, None], 0.0, batch)
        batch = stored(kept - u[:, None] * (u / batch[k, k][None])[None])
    return -batch


def _by_cofactors(batch: Float[Array, "3 3 c"]) -> Float[Array, "3 3 c"]:
    """The inverse of symmetric matrices of size 3, in a quarter of the passes over memory."""

    def cofactor(i: int, j: int) -> Array:
        (a, b), (c, d) = ((i + 1) % 3, (i + 2) % 3), ((j + 1) % 3, (j + 2) % 3)
        return batch[a, c] * batch[b, d] - batch[a, d] * batch[b, c]

    scale = stored(1 / sum(batch[0, j] * cofactor(0, j) for j in range(3)))
    upper = {(i, j): stored(cofactor(i, j) * scale) for i in range(3) for j in range(i, 3)}
    return jnp.array([[upper[min(i, j), max(i, j)] for j in range(3)] for i in range(3)])
