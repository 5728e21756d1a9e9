"""Moments of K from real refits: at random draws, or at scrambled Sobol points."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from jaxdrsc.runtime.devices import sharded
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.parameters import Uncertainty
from jaxdrsc.surrogate.fitting import Surrogate, fit_surrogate
from jaxdrsc.uncertainty.refits import refit_stream, refits_at_once
from jaxdrsc.uncertainty.statistics import Moments, sample_moments

# A Dask task takes so many draws, and so many tasks are submitted before any is awaited.
_TASK_DRAWS = 1024
_IN_FLIGHT = 256


def monte_carlo(
    study: Study,
    samples: int = 15_000,
    seed: int = 0,
    *,
    client: Any = None,
    progress: Callable[[str], None] | None = None,
) -> Moments:
    """Moments of K under the study's draws of p. A Dask `client` gives the same result."""
    if samples < 2 or seed < 0:
        raise StudyError(
            f"Monte Carlo needs 2 or more samples and a seed from 0, not {samples}, {seed}"
        )
    limits.require_at_most(samples, limits.DRAWS, "Monte Carlo samples")

    def reported() -> Iterator[np.ndarray]:
        done = 0
        for chunk in drawn_coefficients(study, samples, seed, client):
            done += len(chunk)
            if progress:
                progress(f"Monte Carlo: {done:,} of {samples:,} refits")
            yield chunk

    return sample_moments(fit_surrogate(study).feature_names, "monte-carlo", reported())


def drawn_coefficients(
    study: Study, samples: int, seed: int, client: Any = None
) -> Iterator[np.ndarray]:
    """Chunks of K. A draw depends only on the seed and on its number, however they are divided."""
    if client is None:
        yield from _refits(study, seed, range(samples))
        return
    jobs = (range(samples)[start : start + _TASK_DRAWS] for start in range(0, samples, _TASK_DRAWS))
    shared = client.submit(lambda: study, pure=False)  # a task, so a lost worker can redo it
    shared.exception()  # the scheduler must know of it before a task depends on it
    while batch := list(islice(jobs, _IN_FLIGHT)):
        futures = [client.submit(_task, shared, seed, job.start, job.stop) for job in batch]
        yield from (future.result() for future in futures)


def _task(study: Study, seed: int, start: int, stop: int) -> np.ndarray:
    return np.vstack(list(_refits(study, seed, range(start, stop))))


def _refits(study: Study, seed: int, numbers: range) -> Iterator[np.ndarray]:
    problem = fit_surrogate(study).problem
    size = refits_at_once(problem, len(numbers))
    # The last batch repeats its last draw, since one that was not asked for might fail.
    batches = (np.arange(start, start + size).clip(max=numbers[-1]) for start in numbers[::size])
    points = (drawn_points(study.uncertainty, seed, batch) for batch in batches)
    for start, chunk in zip(numbers[::size], refit_stream(problem, points), strict=True):
        yield chunk[: numbers.stop - start]


def drawn_points(uncertainty: Uncertainty, seed: int, numbers: Any) -> Float[Array, "n p"]:
    """The draws with these numbers, made on the devices that will refit them."""
    key = np.random.SeedSequence(seed).generate_state(2)
    return _from_standard(uncertainty)(sharded(normal_scores)((key, uncertainty.mean), numbers))


def normal_scores(given: tuple[Array, Array], numbers: Int[Array, " n"]) -> Float[Array, "n p"]:
    """From a key, and any p for its length."""
    key, shape = jax.random.wrap_key_data(given[0], impl="threefry2x32"), jnp.shape(given[1])
    return jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i), shape))(numbers)


@lru_cache(maxsize=8)
def _from_standard(uncertainty: Uncertainty) -> Callable[[Array], Array]:
    return jax.jit(uncertainty.from_standard)


def sobol_moments(surrogate: Surrogate) -> Moments:
    study, problem = surrogate.study, surrogate.problem
    points = sobol_points(study, refits_at_once(problem, study.settings.uncertainty.refits))
    return sample_moments(surrogate.feature_names, "sampled", refit_stream(problem, points))


def sobol_points(study: Study, most: int = _TASK_DRAWS) -> Iterator[np.ndarray]:
    """`uncertainty.refits` of p, rounded up to a power of two, where Sobol points are balanced.

    They come in chunks of at `most` so many.
    """
    from scipy.stats import qmc  # slow to import

    uncertainty, settings = study.uncertainty, study.settings.uncertainty
    count = 1 << (settings.refits - 1).bit_length()
    sequence = qmc.Sobol(len(uncertainty.mean), rng=settings.seed)
    size = min(1 << most.bit_length() - 1, count)

    def chunk() -> np.ndarray:
        scores = ndtri(sequence.random(size) + 2.0**-31)  # never exactly 0
        return uncertainty.from_standard(scores)

    return (chunk() for _ in range(0, count, size))
