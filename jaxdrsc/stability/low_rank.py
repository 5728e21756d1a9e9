"""B⁻¹ of a commitment by Woodbury's identity, at a cost set by the number of sources online.

The passive network is inverted once, to Z₀. With Ã = A·diag(√b) a commitment then needs only
S = I + ÃᵀZ₀Ã, in which a source that is off has no part. The passive network has no ground, so
its currents must sum to zero, and that adds a term of rank one:

    B⁻¹ = Z₀ − Z₀Ã S⁻¹ ÃᵀZ₀ + h hᵀ/σ,    s = Ãᵀ1,  σ = sᵀS⁻¹s,  h = 1 − Z₀Ã S⁻¹s
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxdrsc.runtime.batching import inverse_cholesky
from jaxdrsc.runtime.compiling import flattened, stored
from jaxdrsc.stability.reduction import Grid

# The identity cancels terms this much larger than its result, at most.
_MOST_CANCELLED = 1e5
_MOST_SIZES, _LEAST_SIZE, _SHRINK = 5, 12, 0.68


class Passive(NamedTuple):
    """AᵀZ₀A; AᵀZ₀ at the farm nodes, with Aᵀ1 as a last column; and Z₀ at the farm nodes."""

    between: Float[Array, "p p"]
    to_farms: Float[Array, "p f+1"]
    at_farms: Float[Array, "f f"]
    largest: Float[Array, ""]

    def suits(self, susceptances: Float[Array, "... p"]) -> Bool[Array, "..."]:
        """False for a grid in islands, or so nearly that the identity would lose its digits."""
        sound = (susceptances >= 0) & (self.largest * susceptances < _MOST_CANCELLED)
        return sound.all(axis=-1)


class Response(NamedTuple):
    """Z; T = ÃᵀB⁻¹ at the farm nodes; and G = ÃᵀB⁻¹Ã − I, or Tᵀ(G∘C)T for a given C."""

    impedance: Float[Array, "f f"]
    transfer: Float[Array, "p f"]
    coupling: Array


def invert_passive(grid: Grid) -> Passive:
    laplacian, sites = grid.laplacian, grid.farm_nodes
    scale = jnp.max(jnp.abs(laplacian))
    # A constant in every entry grounds the network, and leaves balanced currents as they were.
    root = inverse_cholesky(laplacian + jnp.where(scale > 0, scale, 1.0) / len(laplacian))
    columns, farms = root @ grid.incidence, root[:, -sites:]
    floating = jnp.max(jnp.abs(laplacian.sum(axis=0))) <= 1e-11 * scale
    return Passive(
        columns.T @ columns,
        jnp.column_stack([columns.T @ farms, grid.incidence.sum(axis=0)]),
        farms.T @ farms,
        jnp.where(floating, jnp.max((root**2).sum(axis=0)), jnp.inf),
    )


def block_sizes(parameters: int) -> list[int]:
    """The sizes of S that are compiled, from the smallest to one that holds every parameter."""
    smaller = [round(parameters * _SHRINK**step) for step in range(_MOST_SIZES - 1, 0, -1)]
    return [*(size for size in smaller if size >= _LEAST_SIZE), parameters]


def online_first(susceptances: Float[Array, " p"]) -> Int[Array, " p"]:
    """An order of the parameters. Counting is much quicker than XLA's sort."""
    on, places = susceptances != 0, jnp.arange(len(susceptances))
    count = (on.astype(float) @ (places[:, None] <= places).astype(float)).astype(int)
    place = jnp.where(on, count - 1, count[-1] + places - count)
    return jnp.zeros_like(places).at[place].set(places, unique_indices=True)


def switch_each(branch: Array, functions: list[Callable[..., Any]], *arguments: Any) -> Any:
    """`lax.switch` that runs only the chosen function under `vmap`, as a CPU needs.

    Other devices batch the last function, which must suit every case. No function may close over a
    traced value.
    """
    looped = sequential_vmap(lambda number, *rest: lax.switch(number, functions, *rest))
    return lax.platform_dependent(
        branch, *arguments, cpu=looped, default=lambda _, *rest: functions[-1](*rest)
    )


def smallest_block(sizes: list[int], susceptances: Float[Array, " p"]) -> Int[Array, ""]:
    return jnp.sum(jnp.count_nonzero(susceptances) > jnp.array(sizes))


def block_impedance(
    size: int, passive: Passive, susceptances: Float[Array, " p"], order: Int[Array, " p"]
) -> Float[Array, "f f"]:
    """Z, if the first `size` of `order` hold all that are online."""
    factor, right = _factorise(passive, susceptances, order[:size])
    solved = solve_triangular(factor, right, lower=True)
    return _at_farms(passive, solved.T @ solved)[0]


def respond(
    passive: Passive, susceptances: Float[Array, " p"], weights: Float[Array, "p p"] | None
) -> Response:
    """With `weights` as C, nothing of size p² is kept."""
    sizes = block_sizes(len(susceptances))
    branch, order = smallest_block(sizes, susceptances), online_first(susceptances)
    blocks: list[Callable[..., Any]] = [partial(_block_response, size) for size in sizes]
    return switch_each(branch, blocks, passive, susceptances, order, weights)


def joined_inverses(
    passive: Passive, susceptances: Float[Array, "p c"], doubling: tuple[int, ...]
) -> tuple[Float[Array, "n n c"], Float[Array, "n c"]]:
    """M and h, with M + hhᵀ = [A E]ᵀB⁻¹[A E], where E picks the farm nodes.

    The sources join one at a time, by the Sherman-Morrison formula. On a small grid that vectorises
    across commitments, where calls to LAPACK would cost more than their work. If the commitments
    are all those of the `doubling` sources in binary order, they share that work as a tree.
    """
    corner = jnp.pad(passive.at_farms, (0, 1), constant_values=1.0).at[-1, -1].set(0.0)
    batch = jnp.block([[passive.between, passive.to_farms], [passive.to_farms.T, corner]])

    def join(k: Any, batch: Array, added: Array) -> Array:
        row = stored(batch[k])
        share = stored(added / (1 + added * row[k]))
        return batch - row[:, None] * row[None] * share[None, None]

    rest = jnp.array([k for k in range(len(susceptances)) if k not in doubling], dtype=int)
    rows = susceptances[rest, -1:] if doubling else susceptances
    batch = jnp.broadcast_to(batch[:, :, None], (*batch.shape, rows.shape[1]))
    batch = lax.scan(lambda a, item: (join(item[0], a, item[1]), None), batch, (rest, rows))[0]
    for k in doubling:
        added = jnp.array([[0.0], [1.0]]) * susceptances[k, -1]
        batch = flattened(join(k, batch[:, :, None], added))
    ground = stored(batch[-1, :-1] * stored(1 / jnp.sqrt(-batch[-1, -1]))[None])
    return batch[:-1, :-1], ground


def _block_response(
    size: int, passive: Passive, susceptances: Array, order: Array, weights: Array | None
) -> Response:
    count = len(order)
    kept = order[:size] if size < count else slice(None)
    factor, right = _factorise(passive, susceptances, kept)
    root = solve_triangular(factor, jnp.eye(size), lower=True)
    inverse = root.T @ root
    solved = inverse @ right
    impedance, ground, total = _at_farms(passive, right.T @ solved)
    shares = solved[:, -1:] / total
    transfer = solved[:, :-1] + shares * ground[None]
    coupling = shares * solved[None, :, -1] - inverse
    if weights is not None:
        coupling = transfer.T @ ((coupling * weights[kept][:, kept]) @ transfer)
    elif size < count:
        coupling = jnp.zeros((count, count)).at[jnp.ix_(order[:size], order[:size])].set(coupling)
    return Response(impedance, jnp.zeros((count, len(ground))).at[kept].set(transfer), coupling)


def _factorise(passive: Passive, susceptances: Array, kept: Array | slice) -> tuple[Array, Array]:
    """The Cholesky factor of S, and the columns that S⁻¹ is applied to."""
    root = jnp.sqrt(susceptances[kept])[:, None]
    matrix = jnp.eye(len(root)) + root * passive.between[kept][:, kept] * root.T
    return lax.linalg.cholesky(matrix, symmetrize_input=False), root * passive.to_farms[kept]


def _at_farms(passive: Passive, products: Float[Array, "f+1 f+1"]) -> tuple[Array, Array, Array]:
    """Z, h at the farm nodes, and σ."""
    ground, total = 1 - products[-1, :-1], products[-1, -1]
    return passive.at_farms - products[:-1, :-1] + jnp.outer(ground, ground) / total, ground, total
