"""K at many parameter points, in batches that the devices share."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import map_chunks
from jaxdrsc.runtime.devices import batch_size, map_batches
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.surrogate.choice import require_solved
from jaxdrsc.surrogate.fitting import Regression, refit

# On a CPU, so many of even the smallest fits outweigh the cost of a call.
_MOST_ON_CPU = 256


def _floats(problem: Regression) -> int:
    """The working set of one refit."""
    labeller = problem.labeller
    return labeller.scale.size + len(labeller.online) * labeller.index.floats_per_point


def refits_at_once(problem: Regression, count: int) -> int:
    return batch_size(_floats(problem), count, _MOST_ON_CPU)


def refit_chunk(problem: Regression, points: Float[Array, "n p"]) -> tuple[Array, Array]:
    """K and the solver's status at each point. A CPU is fastest with one fit in its cache."""

    def one(p: Array) -> tuple[Array, Array]:
        fit = refit(problem, p)
        return fit.coefficients, fit.status

    batched = partial(map_chunks, one, floats_each=_floats(problem))
    return lax.platform_dependent(points, cpu=partial(lax.map, one), default=batched)


def refit_stream(problem: Regression, chunks: Iterable[Any]) -> Iterator[np.ndarray]:
    """`refit_points` for each chunk in order. A CPU runs one chunk on each core."""
    threads = problem.labeller.threads
    running: deque[Future[np.ndarray]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        for points in chunks:
            running.append(pool.submit(refit_points, problem, points))
            if len(running) > 2 * threads:  # each thread has its next chunk waiting
                yield running.popleft().result()
        yield from (future.result() for future in running)


def refit_points(problem: Regression, points: Any) -> np.ndarray:
    """K at each row of `points`. A failed fit raises, since dropping it would bias the moments."""
    size = refits_at_once(problem, len(points))
    coefficients, status = map_batches(refit_chunk, problem, points, size)
    require_solved(status.max(), "at a drawn value of the parameters, ")
    return coefficients
