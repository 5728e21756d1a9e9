"""The least single-site short-circuit ratio, min 1/(P_i Z_ii). Farms on one bus are one site."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdrsc.stability.impedance import farm_impedance
from jaxdrsc.stability.reduction import Grid


def scr(grid: Grid, susceptances: Float[Array, " p"], load: Float[Array, " f"]) -> Float[Array, ""]:
    return 1 / jnp.max(load * jnp.diagonal(farm_impedance(grid, susceptances)))


def many_scr(impedance: Float[Array, "f f c"], load: Float[Array, "f c"]) -> Float[Array, " c"]:
    return 1 / jnp.max(load * jnp.diagonal(impedance).T, axis=0)
