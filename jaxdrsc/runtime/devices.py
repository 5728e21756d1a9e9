"""Where JAX computes, and how its devices share a batch of independent rows."""

import os
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, PartitionSpec

from jaxdrsc.runtime.batching import working_floats
from jaxdrsc.runtime.compiling import compiled

_PLATFORMS = {"cpu": "cpu", "gpu": "cuda,cpu", "cuda": "cuda,cpu"}
# A CPU takes a batch one cache-sized part after another. So many parts outweigh the cost of
# a call, and still end soon enough for Ctrl-C.
_CPU_PARTS = 200
# Fewer rows than this do not repay a call.
_FEWEST_ROWS = 16


def use_device(name: str) -> None:
    """This must come before JAX's first computation."""
    if (platforms := _PLATFORMS.get(name.lower())) is None:
        raise ValueError(f"device '{name}' is unknown; use one of: {', '.join(_PLATFORMS)}")
    # The first process would otherwise reserve most of a GPU, and leave none for the workers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    before = jax.config.values["jax_platforms"]
    jax.config.update("jax_platforms", platforms)
    try:
        on_cpu = jax.default_backend() == "cpu"
    except RuntimeError:
        on_cpu = True
    if on_cpu != (platforms == "cpu"):
        jax.config.update("jax_platforms", before)
        raise ValueError(
            "JAX finds no GPU; install jaxdrsc[cuda] and its driver, or use --device cpu"
            if on_cpu
            else "JAX already runs on a GPU in this process; start it with JAX_PLATFORMS=cpu"
        )


def batch_size(floats_each: int, count: int, most_on_cpu: int) -> int:
    """How many of `count` rows, with a working set of `floats_each`, all devices take in a call.

    Each device's share is a power of two, so that few sizes are ever compiled. A CPU's does not
    depend on the count at all, since compiling there takes longer than padding.
    """
    devices, fitting = jax.local_device_count(), working_floats() // floats_each
    if jax.default_backend() == "cpu":
        share = min(_CPU_PARTS * working_floats() // floats_each, most_on_cpu)
    else:
        share = min(fitting, 2 * -(-count // devices) - 1)
    return devices << max(share, _FEWEST_ROWS).bit_length() - 1


@lru_cache
def sharded(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`function(constants, rows)`, compiled so that each device takes an equal share of the rows.

    Every array in `rows` and in the result has them as its first axis.
    """
    devices = jax.local_devices()
    if len(devices) == 1:
        return compiled(function, on_one_core=True)
    mesh = jax.make_mesh((len(devices),), ("rows",), (AxisType.Auto,), devices=devices)
    specs = (PartitionSpec(), PartitionSpec("rows"))
    return compiled(
        jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    )


def on_own_shard(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, also within a caller's `shard_map`, if it involves no other shard.

    `shard_map` refuses a loop that starts from a constant and goes on with a shard's own data.
    A second one, over no further axes, turns that check off.
    """
    if not (axes := tuple(jax.typeof(argument).mat.varying)):
        return function(argument)
    whole, mesh = PartitionSpec(), jax.sharding.get_abstract_mesh()
    unchecked = jax.shard_map(
        lambda marked: function(marked + 0.0),  # the sum no longer bears the mark of its shard
        mesh=mesh,
        in_specs=whole,
        out_specs=whole,
        check_vma=False,
    )
    return lax.pcast(unchecked(argument), axes, to="varying")


def map_batches(function: Callable[[Any, Any], Any], constants: Any, rows: Any, size: int) -> Any:
    """`sharded(function)` for any number of rows, `size` at a time, with its results in NumPy."""
    count = len(jax.tree.leaves(rows)[0])

    def batch(start: int) -> Any:
        def padded(array: Any) -> Any:
            is_whole = count == size  # a batch that a device made then stays there
            return array if is_whole else array[np.arange(start, start + size).clip(max=count - 1)]

        return jax.device_get(sharded(function)(constants, jax.tree.map(padded, rows)))

    parts = [batch(start) for start in range(0, count, size)]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
