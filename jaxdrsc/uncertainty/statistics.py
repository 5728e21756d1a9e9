"""The moments of K, and their estimate from a stream of draws."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

# Draws are folded in blocks of this many, so that not even round-off depends on their chunks.
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Moments:
    """μ_K, and Σ_K as `factor @ factor.T`. `warnings` lists reasons not to trust them."""

    features: tuple[str, ...]
    method: str
    mean: np.ndarray
    factor: np.ndarray
    warnings: tuple[str, ...] = ()

    @property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T

    @property
    def variance(self) -> np.ndarray:
        return (self.factor**2).sum(axis=1)


def sample_moments(features: tuple[str, ...], method: str, chunks: Iterable[np.ndarray]) -> Moments:
    """Fold chunks of draws into one triangular factor, so memory is flat and Σ_K semidefinite.

    In the QR factor of [1, K] the first row holds the mean and the rest the centred scatter.
    """
    triangle, count = np.zeros((0, len(features) + 1)), 0
    for chunk in _in_blocks(chunks):
        rows = np.column_stack([np.ones(len(chunk)), chunk])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
        count += len(chunk)
    factor = triangle[1:, 1:].T / np.sqrt(count - 1)
    return Moments(features, method, triangle[0, 1:] / triangle[0, 0], factor)


def _in_blocks(chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    waiting: list[np.ndarray] = []
    for chunk in chunks:
        rows = np.vstack([*waiting, chunk])
        *full, rest = np.split(rows, range(_BLOCK, len(rows), _BLOCK))
        yield from full
        waiting = [rest]
    yield from waiting


def percent_errors(estimate: Moments, truth: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Signed errors of each mean and variance. Where the truth is only round-off they are 0."""
    noise = 1e-12 * np.abs(truth.mean).max()

    def error(found: np.ndarray, true: np.ndarray, floor: float) -> np.ndarray:
        return 100 * (found - true) / np.where(np.abs(true) > floor, np.abs(true), np.inf)

    return error(estimate.mean, truth.mean, noise), error(
        estimate.variance, truth.variance, noise**2
    )


def mape(estimate: Moments, truth: Moments) -> tuple[float, float]:
    """The mean absolute percentage error of the means, and of the variances."""
    means, variances = percent_errors(estimate, truth)
    return float(np.abs(means).mean()), float(np.abs(variances).mean())
