"""The margin of one mode v, which a piece fits: vᵀBv + Σ u·v²/x − limit·f·Σ P·v².

A ratio meets its limit just when no mode's margin is negative. Unlike the ratio, a margin is linear
in the features for every p, so its regression leaves no residual, and its piece holds everywhere.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.stability.indices import TrueIndex
from jaxdrsc.stability.reduction import Grid


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Margin(TrueIndex):
    """`limit` plus the margin. Its `grid` is the study's, projected on the mode as on one node."""

    limit: Float[Array, ""]

    @property
    def floats_per_point(self) -> int:
        return self.grid.incidence.size

    def __call__(
        self, online: Float[Array, " s"], power_mw: Float[Array, " farms"], p: Float[Array, " p"]
    ) -> Float[Array, ""]:
        status = jnp.concatenate([online, jnp.ones(len(p) - len(online))])
        return (
            self.limit
            + (self.grid.times(status / p, jnp.ones(1)) - self.grid.needs(power_mw, p))[0]
        )


def mode_margin(
    grid: Grid, v: np.ndarray, strain: np.ndarray, power_mw: np.ndarray, p: np.ndarray, limit: float
) -> Margin:
    """`strain` is what each MW takes off the margin at a factor of 1.

    It is scaled so that these outputs take off `limit` at this p. There it then reads as the
    mode's ratio does, multiplied by `limit` over the ratio's own limit.
    """
    scaling = None if grid.scaling is None else np.asarray(grid.scaling)
    growth = 1.0 if scaling is None else scaling @ p[-scaling.shape[1] :]
    size = strain @ (growth * power_mw) / limit
    projected = Grid(
        np.reshape(v @ np.asarray(grid.laplacian) @ v / size, (1, 1)),  # type: ignore[arg-type]
        (v @ np.asarray(grid.incidence) / np.sqrt(size))[None],
        (strain / size)[:, None],
        (0,) * len(grid.source_nodes),
        grid.scaling,
    )
    return jax.device_put(Margin(projected, "margin", np.float64(limit)))  # type: ignore[arg-type]
