"""Distributions with mean 0 and covariance I that put as much as they can on failing scores.

There is one construction for each ambiguity set but `gaussian`, which has a single member.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from jaxdrsc.audit.distribution.weights import heaviest_weights

# The less probability is left for the remainder, the farther out it must lie to supply the
# variance. The first of these caps that keeps it among positive reactances is taken.
_CAPS = (0.999, 0.99, 0.97, 0.9, 0.75, 0.5)
Admissible = Callable[[np.ndarray], np.ndarray]


class Witness(NamedTuple):
    """Weighted scores. With a `mode`, each weight lies evenly on the segment from it."""

    scores: np.ndarray
    weights: np.ndarray
    mode: np.ndarray | None = None


def any_shape(failures: np.ndarray, positive: Admissible) -> Iterator[Witness]:
    """One failure at distance d carries 1/(1 + d²), which is Cantelli's bound."""
    yield Witness(*_completed(failures, _weights(failures), positive))


def symmetric(failures: np.ndarray, positive: Admissible) -> Iterator[Witness]:
    """Each failure shares its weight with its mirror image, so one carries 1/(2d²)."""
    weights = heaviest_weights(failures) if failures.any() else np.ones(len(failures))
    pairs = np.vstack([failures, -failures]), np.tile(weights / 2, 2)
    scores, weights = _completed(*pairs, lambda z: positive(z) & positive(-z))
    yield Witness(np.vstack([scores, -scores]), np.tile(weights / 2, 2))


def unimodal(failures: np.ndarray, positive: Admissible) -> Iterator[Witness]:
    """z = mode + U·W with U uniform on [0, 1], so that every linear margin is unimodal.

    The two candidates attain the two branches of the Vysochanskij-Petunin bound. In the first,
    the outer third of each segment fails. In the second, the mode is the nearest failure.
    """

    def around(mode: np.ndarray, reaches: np.ndarray, weights: np.ndarray) -> Witness:
        ends, weights = _completed(reaches, weights, lambda reach: positive(mode + reach), mode)
        return Witness(mode + ends, weights, mode)

    weights = _weights(failures)
    weights /= max(weights.sum() / (0.75 * _CAPS[-2]), 1.0)
    centre = -weights @ failures / (1 - weights.sum())
    yield around(centre, 1.5 * (failures - centre), 4 / 3 * weights)
    if len(failures) and (square := failures[0] @ failures[0]) < 3:
        share = 1 - 4 * square / (3 + 3 * square)
        yield around(failures[0], 0 * failures[:1], np.array([share]))


def _weights(failures: np.ndarray) -> np.ndarray:
    if not len(failures):
        return np.zeros(0)
    return heaviest_weights(np.column_stack([failures, np.ones(len(failures))]))


def _completed(
    points: np.ndarray,
    weights: np.ndarray,
    positive: Admissible,
    mode: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Add a remainder, so that the whole has mean 0 and covariance I. Segments from a `mode` need
    reaches with the mean −2·mode and the second moment 3·(I + mode·modeᵀ).

    Its points are rows of a Hadamard matrix, which move each score by about one deviation.
    Points along the axes would lie so far out that a reactance could be negative.
    """
    points, weights = points[weights > 0], weights[weights > 0]
    size = points.shape[1]
    scale, mode = (1.0, np.zeros(size)) if mode is None else (3.0, mode)
    signs = hadamard(1 << size.bit_length(), np.int8)[:, 1 : size + 1]
    signs = signs * np.random.default_rng(0).choice([-1.0, 1.0], size)
    # Outside the span of these axes, the covariance is a multiple of I.
    axes = np.linalg.qr(np.vstack([points, mode]).T).Q
    along, centre, eye = points @ axes, mode @ axes, np.eye(axes.shape[1])
    for cap in _CAPS:
        kept = weights / max(weights.sum() / cap, 1.0)
        left = 1 - kept.sum()
        mean, outside = (-2 * centre - kept @ along) / left, np.sqrt(scale / left)
        second = scale * (eye + np.outer(centre, centre)) - (along.T * kept) @ along
        values, vectors = np.linalg.eigh(second / left - np.outer(mean, mean))
        change = (vectors * (np.sqrt(values.clip(0)) - outside)) @ vectors.T
        remainder = outside * signs + (mean + signs @ axes @ change) @ axes.T
        if weights.sum() <= _CAPS[-1] or positive(remainder).all():
            break
    return np.vstack([points, remainder]), np.append(kept, np.full(len(signs), left / len(signs)))
