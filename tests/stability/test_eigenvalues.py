import jax
import numpy as np
import pytest

from jaxdrsc.stability.eigenvalues import largest_eigenvalues


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_against_lapack_with_repeated_and_zero_eigenvalues(size):
    rng = np.random.default_rng(size)
    values = np.sort(rng.random((900, size)), axis=1)
    values[:300, -2:-1] = values[:300, -1:] * (1 - 10 ** rng.uniform(-17, -1, (300, 1)))
    values[300:400] = 1 + 10 ** rng.uniform(-17, -1, (100, size))
    values[400:500, :-1] = 0.0
    values[500:600, :-1] = values[500:600, :1]
    values *= 10 ** rng.uniform(-9, 9, (900, 1))
    axes = np.linalg.qr(rng.normal(size=(900, size, size))).Q
    axes[::7] = np.eye(size)
    batch = axes * values[:, None] @ axes.swapaxes(1, 2)
    found = jax.jit(largest_eigenvalues)(batch.transpose(1, 2, 0))
    np.testing.assert_allclose(found, np.linalg.eigvalsh(batch)[:, -1], rtol=1e-14)


def test_a_matrix_that_is_not_a_number_spoils_no_other():
    batch = np.stack([np.diag([1, 0.99, 0.5, 0.1]), np.full((4, 4), np.nan)], axis=2)
    np.testing.assert_allclose(jax.jit(largest_eigenvalues)(batch), [1, np.nan], rtol=1e-14)
