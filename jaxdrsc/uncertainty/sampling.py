"""Moments of K from real refits: at random draws, or at scrambled Sobol points."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate, fit_surrogate
from jaxdrsc.uncertainty.refits import CHUNK, refit_points, refit_stream
from jaxdrsc.uncertainty.statistics import Moments, sample_moments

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
        for number, chunk in enumerate(drawn_coefficients(study, samples, seed, client)):
            if progress:
                progress(f"Monte Carlo: {number * CHUNK + len(chunk):,} of {samples:,} refits")
            yield chunk

    return sample_moments(fit_surrogate(study).feature_names, "monte-carlo", reported())


def drawn_coefficients(
    study: Study, samples: int, seed: int, client: Any = None
) -> Iterator[np.ndarray]:
    """Chunks of K. Each has its own seed, so more samples extend the same sequence."""
    jobs = ((seed, start, min(CHUNK, samples - start)) for start in range(0, samples, CHUNK))
    if client is None:
        points = (_drawn_points(job, study) for job in jobs)
        yield from refit_stream(fit_surrogate(study).problem, points)
        return
    shared = client.submit(lambda: study, pure=False)  # a task, so a lost worker can redo it
    shared.exception()  # the scheduler must know of it before a task depends on it
    while batch := list(islice(jobs, _IN_FLIGHT)):
        futures = [client.submit(_drawn_chunk, job, shared) for job in batch]
        yield from (future.result() for future in futures)


def _drawn_points(job: tuple[int, int, int], study: Study) -> np.ndarray:
    seed, start, count = job
    scores = np.random.default_rng([seed, start]).normal(size=(count, len(study.uncertainty.mean)))
    return study.uncertainty.from_standard(scores)


def _drawn_chunk(job: tuple[int, int, int], study: Study) -> np.ndarray:
    return refit_points(fit_surrogate(study).problem, _drawn_points(job, study))


def sobol_moments(surrogate: Surrogate) -> Moments:
    chunks = refit_stream(surrogate.problem, sobol_points(surrogate.study))
    return sample_moments(surrogate.feature_names, "sampled", chunks)


def sobol_points(study: Study) -> Iterator[np.ndarray]:
    """`uncertainty.refits` of p, rounded up to a power of two, where Sobol points are balanced."""
    from scipy.stats import qmc  # slow to import

    uncertainty, settings = study.uncertainty, study.settings.uncertainty
    count = 1 << (settings.refits - 1).bit_length()
    sequence = qmc.Sobol(len(uncertainty.mean), rng=settings.seed)

    def chunk() -> np.ndarray:
        scores = ndtri(sequence.random(min(CHUNK, count)) + 2.0**-31)  # never exactly 0
        return uncertainty.from_standard(scores)

    return (chunk() for _ in range(0, count, CHUNK))
