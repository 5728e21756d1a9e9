"""Distributions of p with a given mean and covariance, as functions of standard normal scores.

One score for each parameter is all that they take, so Sobol points serve as well as random ones.
The scores may be NumPy's, or JAX's on any device.
"""

from importlib import import_module
from typing import Any

import numpy as np

DEGREES_OF_FREEDOM = 5.0
# A normal vector is never this much longer than the root of its size.
_FURTHEST = 12
# With so many entries, a table gives the stretch of a Student's t draw to about seven digits.
_TABLE = 2**15


def namespace(scores: Any) -> Any:
    """`numpy` or `jax.numpy`."""
    return scores.__array_namespace__()


def special(scores: Any) -> Any:
    """The special functions for such an array. They are slow to import."""
    return import_module("scipy.special" if namespace(scores) is np else "jax.scipy.special")


def square_root(correlation: np.ndarray) -> np.ndarray:
    """The symmetric one, which exists also when a correlation is 1."""
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def lognormal(
    scores: np.ndarray, mean: np.ndarray, std: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """A parameter with a negative mean is the negative of a lognormal one."""
    spread = _log_spread(mean, std)
    return mean * namespace(scores).exp(spread * (scores @ root) - spread**2 / 2)


def uniform(scores: np.ndarray, mean: np.ndarray, std: np.ndarray, root: np.ndarray) -> np.ndarray:
    return mean + np.sqrt(3) * std * special(scores).erf(scores @ root / np.sqrt(2))


def student_scores(scores: np.ndarray, freedom: float) -> np.ndarray:
    """Multivariate t with covariance I: each row keeps its direction and its length's quantile."""
    xp, size = namespace(scores), scores.shape[-1]
    square = (scores**2).sum(axis=-1, keepdims=True)
    if xp is np:
        return scores * _stretch(square, size, freedom)
    # JAX has no inverse of the beta function.
    lengths = np.linspace(1e-3, np.sqrt(size) + _FURTHEST, _TABLE)
    table = np.log(_stretch(lengths**2, size, freedom).clip(1e-3))
    return scores * xp.exp(xp.interp(xp.sqrt(square), lengths, table))


def _stretch(square: np.ndarray, size: int, freedom: float) -> np.ndarray:
    functions = special(square)
    share = functions.betaincinv(freedom / 2, size / 2, functions.chdtrc(size, square).clip(1e-100))
    return np.sqrt((freedom - 2) * (1 / share - 1) / np.maximum(square, 1e-300))


def copula_correlation(
    distribution: str, mean: np.ndarray, std: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """What normal scores need so that `lognormal` or `uniform` draws have this correlation."""
    if distribution == "uniform":
        needed = 2 * np.sin(np.pi * correlation / 6)
    else:
        cv, spread = std / np.where(std > 0, mean, 1.0), _log_spread(mean, std)
        spread = np.where(spread > 0, spread, 1.0)
        relative = correlation * np.outer(cv, cv)
        needed = np.log(np.maximum(1 + relative, 1e-300)) / np.outer(spread, spread)
    return np.where(np.eye(len(mean), dtype=bool), 1.0, needed * np.outer(std > 0, std > 0))


def _log_spread(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    return np.sqrt(np.log1p((std / np.where(std > 0, mean, 1.0)) ** 2))
