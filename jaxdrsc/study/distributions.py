"""Distributions of p with a given mean and covariance, as functions of standard normal scores.

One score for each parameter is all that they take, so Sobol points serve as well as random ones.
"""

import numpy as np

DEGREES_OF_FREEDOM = 5.0


def square_root(correlation: np.ndarray) -> np.ndarray:
    """The symmetric one, which exists also when a correlation is 1."""
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def lognormal(
    scores: np.ndarray, mean: np.ndarray, std: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """A parameter with a negative mean is the negative of a lognormal one."""
    spread = _log_spread(mean, std)
    return mean * np.exp(spread * (scores @ root) - spread**2 / 2)


def uniform(scores: np.ndarray, mean: np.ndarray, std: np.ndarray, root: np.ndarray) -> np.ndarray:
    from scipy.special import erf  # slow to import

    return mean + np.sqrt(3) * std * erf(scores @ root / np.sqrt(2))


def student_scores(scores: np.ndarray, freedom: float) -> np.ndarray:
    """Multivariate t with covariance I: each row keeps its direction and its length's quantile."""
    from scipy.special import betaincinv, chdtrc  # slow to import

    size, square = scores.shape[-1], (scores**2).sum(axis=-1, keepdims=True)
    share = betaincinv(freedom / 2, size / 2, chdtrc(size, square).clip(1e-100))
    return scores * np.sqrt((freedom - 2) * (1 / share - 1) / np.maximum(square, 1e-300))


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
