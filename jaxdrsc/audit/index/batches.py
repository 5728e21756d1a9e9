"""The index under many draws, in compiled batches that the devices share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.runtime.devices import batch_size, map_batches
from jaxdrsc.runtime.threads import on_one_cpu
from jaxdrsc.stability.indices import TrueIndex

# Compiled code cannot be interrupted, and a user's index may be slow, so a CPU's calls are short.
_MOST_ON_CPU = 512
# So few draws are not worth sending to a device, nor padding to a whole batch.
_FEW = 128


def suits_devices(draws: int) -> bool:
    """Whether to leave NumPy. On one CPU it is faster, as it compiles nothing for a commitment."""
    return draws > _FEW and not on_one_cpu()


def padding(size: int) -> int:
    """At most a quarter more, so that the commitments of a day share a few compiled shapes."""
    return -size % (1 << max(size.bit_length() - 3, 0))


def over_draws(function: Any, constants: Any, draws: np.ndarray, floats_each: int) -> Any:
    most = _MOST_ON_CPU if len(draws) > _FEW else 1
    return map_batches(function, constants, draws, batch_size(floats_each, len(draws), most))


def index_under_draws(
    index: TrueIndex, online: np.ndarray, power_mw: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """Of one commitment, for each row of `power_mw` and each row of `p`."""
    return over_draws(drawn_values, (index, online, power_mw), p, index.grid.laplacian.size).T


def drawn_values(given: tuple[TrueIndex, Array, Array], p: Float[Array, "n p"]) -> Array:
    index, online, power_mw = given
    outputs = jnp.repeat(power_mw[:, None], len(p), axis=1)
    return index.values(jnp.tile(online, (len(p), 1)), outputs, p).T
