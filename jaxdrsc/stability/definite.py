"""Dense symmetric matrices that should be positive definite."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri


def is_definite(matrix: np.ndarray) -> bool:
    return not dpotrf(matrix, lower=True)[1]


def definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """NaN throughout if it is not definite."""
    root, failed = dpotrf(matrix, lower=True)
    if failed:
        return np.full(matrix.shape, np.nan)
    lower = dpotri(root, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T
