"""The gradient and Hessian of gSCR in closed form, from one factorisation for each commitment.

Let P^½ Z P^½ = Y Λ Yᵀ, and R = T P^½ Y with T and G as in `low_rank.Response`. The last column a
of R belongs to the critical mode, whose eigenvalue is 1/g. With W = 1/(1/g − Λ), and −g for the
critical mode itself,

    p_i ∂g/∂p_i = −g² a_i²,    p_i p_j ∂²g/∂p_i∂p_j = −2g² a_i a_j (G + R W Rᵀ)_ij
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdrsc.runtime.batching import eigh, map_chunks, working_floats
from jaxdrsc.runtime.compiling import flattened, stored
from jaxdrsc.stability.eigenvalues import eigenpairs
from jaxdrsc.stability.gscr import mode_weights
from jaxdrsc.stability.low_rank import Passive, Response, invert_passive, joined_inverses, respond
from jaxdrsc.stability.reduction import Grid

# With at most so many parameters and farm nodes, the commitments are the innermost axis.
_MOST_ACROSS = 19


def expand_gscr(
    grid: Grid,
    online: Float[Array, "c s"],
    power_mw: Float[Array, "c m farms"],
    p: Float[Array, " p"],
    covariance: Float[Array, "p p"] | None,
    enumerated: tuple[int, ...] | None = None,
) -> tuple[tuple[Array, Array, Array], Bool[Array, ""]]:
    """g (c, m), ∇g (c, m, p) and ∇²g (c, m, p, p) or tr(∇²g Σ) (c, m); and whether they hold.

    `enumerated` names the switchable sources if `online` is all their commitments in order.
    """
    passive = invert_passive(grid)
    if len(p) + grid.farm_nodes <= _MOST_ACROSS:
        parts = _in_blocks(grid, passive, (online, power_mw), p, covariance, enumerated or ())
        return parts, passive.suits(1 / p)
    relative = None if covariance is None else covariance / jnp.outer(p, p)

    def commitment(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        status, outputs = item
        response = respond(passive, grid.susceptances(status, p), relative)

        def level(load: Array) -> tuple[Array, Array, Array]:
            loaded, grounded = jnp.any(load > 0), jnp.any(status > 0)
            g, slope, bend = _expand(response, jnp.where(loaded, load, 1.0), relative)
            bend = bend / jnp.outer(p, p) if relative is None else bend
            g, slope, bend = (jnp.where(loaded & grounded, x, 0.0) for x in (g, slope / p, bend))
            return jnp.where(loaded, g, jnp.inf), slope, bend

        return jax.vmap(level)(outputs @ grid.siting)

    floats = power_mw.shape[1] * len(p) * (len(p) if relative is None else grid.farm_nodes) * 4
    return map_chunks(commitment, (online, power_mw), floats), passive.suits(1 / p)


def _expand(
    response: Response, load: Float[Array, " f"], relative: Float[Array, "p p"] | None
) -> tuple[Array, Array, Array]:
    """g and its derivatives for relative changes of p, whose covariance is `relative`."""
    root = jnp.sqrt(load)
    values, vectors = eigh(root[:, None] * response.impedance * root[None])
    modes = root[:, None] * vectors
    reach = modes.T @ response.transfer.T
    g, weights, scaled = 1 / values[-1], mode_weights(values), reach[-1:] * reach
    if relative is None:
        bend = jnp.outer(reach[-1], reach[-1]) * response.coupling
        bend += scaled.T @ (weights[:, None] * scaled)
    else:
        bend = modes[:, -1] @ response.coupling @ modes[:, -1]
        bend += weights @ jnp.sum((scaled @ relative) * scaled, axis=1)
    return g, -(g**2) * scaled[-1], -2 * g**2 * bend


def _in_blocks(
    grid: Grid,
    passive: Passive,
    points: tuple[Float[Array, "c s"], Float[Array, "c m farms"]],
    p: Float[Array, " p"],
    covariance: Float[Array, "p p"] | None,
    enumerated: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """`_expand_across`, with the commitments halved until a block of them suits the device."""
    count, levels = points[1].shape[:2]
    needed = -(-count * levels * len(p) ** 2 // working_floats())
    halvings = min((needed - 1).bit_length(), count.bit_length() - 1)
    doubling = enumerated[: len(enumerated) - halvings]

    def block(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        status, outputs = item
        susceptances = stored(jax.vmap(grid.susceptances, (0, None), -1)(status, p))
        load = stored((outputs @ grid.siting).T)
        loaded, grounded = jnp.any(load > 0, axis=0), jnp.any(status > 0, axis=1)[None]
        inverses = joined_inverses(passive, susceptances, doubling)
        kept = stored(jnp.where(loaded & grounded, 1.0, 0.0))
        g, slope, bend = _expand_across(*inverses, susceptances, load, kept, p)
        bend = bend if covariance is None else jnp.tensordot(covariance, bend)
        return jnp.where(loaded, g, jnp.inf), slope, bend

    if not halvings:
        return jax.tree.map(lambda a: jnp.moveaxis(a, (-1, -2), (0, 1)), block(points))
    rows = jnp.arange(-(-count >> halvings) << halvings).clip(max=count - 1)
    parts = lax.map(block, jax.tree.map(lambda a: a[rows.reshape(2**halvings, -1)], points))
    return jax.tree.map(lambda a: jnp.concatenate(jnp.moveaxis(a, (-1, -2), (1, 2)))[:count], parts)


def _expand_across(
    inverses: Float[Array, "n n c"],
    ground: Float[Array, "n c"],
    susceptances: Float[Array, "p c"],
    load: Float[Array, "f m c"],
    kept: Float[Array, "m c"],
    p: Float[Array, " p"],
) -> tuple[Float[Array, "m c"], Float[Array, "p m c"], Float[Array, "p p m c"]]:
    """As `_expand`, but in p itself, with the points last and each product a sum of slices.

    All three are 0 where `kept` is.
    """
    own, sites = slice(len(p)), slice(len(p), None)
    ground = stored(jnp.where(jnp.isfinite(ground), ground, 0.0))  # as with no source online

    def inverse(rows: slice, columns: slice) -> Float[Array, "r s 1 c"]:
        return (inverses[rows, columns] + ground[rows, None] * ground[None, columns])[:, :, None]

    root, to_sites = stored((jnp.sqrt(load), inverse(sites, slice(None))))
    scaled = root[:, None] * to_sites[:, sites] * root[None]
    scaled = jnp.where(kept[None, None] > 0, scaled, jnp.eye(len(load))[:, :, None, None])
    values, vectors = eigenpairs(flattened(scaled))
    values, vectors = stored((values.reshape(load.shape), vectors.reshape(scaled.shape)))
    g, weights, modes = stored((kept / values[-1], mode_weights(values), vectors * root[None]))
    # Each mode's voltage across each element, which √b turns into R.
    drops = stored(sum(modes[:, k, None] * to_sites[None, k, own] for k in range(len(load))))
    current = stored(susceptances[:, None] * drops[-1] * g[None] * (1 / p)[:, None, None])
    slope, weighted = stored((-current * drops[-1] * g[None], drops * weights[:, None]))
    bend = sum(
        (a[:, None] * b[None] for a, b in zip(drops, weighted, strict=True)), inverse(own, own)
    )
    diagonal = jnp.diag(1 / p)[:, :, None, None] * slope[None]
    return g, slope, stored(-2 * (current[:, None] * current[None] * bend + diagonal))
