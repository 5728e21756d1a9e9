"""K at many parameter points, in fixed chunks that are sharded across the devices."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import map_chunks
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.surrogate.choice import require_solved
from jaxdrsc.surrogate.fitting import Regression, refit

CHUNK = 128


def refit_chunk(problem: Regression, points: Float[Array, "n p"]) -> tuple[Array, Array]:
    """K and the solver's status at each point. A CPU is fastest with one fit in its cache."""

    def one(p: Array) -> tuple[Array, Array]:
        fit = refit(problem, p)
        return fit.coefficients, fit.status

    labeller = problem.labeller
    floats = labeller.scale.size + len(labeller.online) * labeller.index.grid.laplacian.size
    return lax.platform_dependent(
        points, cpu=partial(lax.map, one), default=lambda rows: map_chunks(one, rows, floats)
    )


@lru_cache
def _sharded(devices: tuple[jax.Device, ...]) -> Callable[[Regression, np.ndarray], tuple]:
    if len(devices) == 1:
        return compiled(refit_chunk, on_one_core=True)
    draws = PartitionSpec("draws")
    return compiled(
        jax.shard_map(
            refit_chunk,
            mesh=Mesh(devices, ("draws",)),
            in_specs=(PartitionSpec(), draws),
            out_specs=draws,
            check_vma=False,
        )
    )


def refit_stream(problem: Regression, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """`refit_points` for each chunk in order. A CPU runs one chunk on each core."""
    threads = problem.labeller.threads
    running: deque[Future[np.ndarray]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        for points in chunks:
            running.append(pool.submit(refit_points, problem, points))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def refit_points(problem: Regression, points: np.ndarray) -> np.ndarray:
    """K at up to CHUNK points. A failed fit raises, since dropping it would bias the moments."""
    devices = tuple(jax.local_devices())
    padding = CHUNK - len(points) + -CHUNK % len(devices)
    padded = np.pad(points, ((0, padding), (0, 0)), mode="edge")
    coefficients, status = jax.device_get(_sharded(devices)(problem, padded))
    require_solved(status.max(), "at a drawn value of the parameters, ")
    return coefficients[: len(points)]
