"""The gradient and Hessian of gSCR in closed form, from one factorisation for each commitment.

Let P^½ Z P^½ = Y Λ Yᵀ, and R = T P^½ Y with T and G as in `low_rank.Response`. The last column a
of R belongs to the critical mode, whose eigenvalue is 1/g. With W = 1/(1/g − Λ), and −g for the
critical mode itself,

    p_i ∂g/∂p_i = −g² a_i²,    p_i p_j ∂²g/∂p_i∂p_j = −2g² a_i a_j (G + R W Rᵀ)_ij
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdrsc.runtime.batching import eigh, map_chunks
from jaxdrsc.stability.gscr import mode_weights
from jaxdrsc.stability.low_rank import Response, invert_passive, respond
from jaxdrsc.stability.reduction import Grid


def expand_gscr(
    grid: Grid,
    online: Float[Array, "c s"],
    power_mw: Float[Array, "c m farms"],
    p: Float[Array, " p"],
    covariance: Float[Array, "p p"] | None,
) -> tuple[tuple[Array, Array, Array], Bool[Array, ""]]:
    """g (c, m), ∇g (c, m, p) and ∇²g (c, m, p, p) or tr(∇²g Σ) (c, m); and whether they hold."""
    passive = invert_passive(grid)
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
