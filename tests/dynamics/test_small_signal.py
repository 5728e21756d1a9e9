import jax
import numpy as np
import pytest

from jaxdrsc.dynamics.converter import Dynamics, state_matrix
from jaxdrsc.dynamics.gains import PUBLISHED
from jaxdrsc.dynamics.small_signal import rightmost_by_squaring

batched = jax.jit(jax.vmap(rightmost_by_squaring))


def converters():
    rng = np.random.default_rng(0)
    gains = {name: gain * rng.lognormal(0, 0.5, 200) for name, gain in PUBLISHED.items()}
    matrices = jax.vmap(lambda drawn, ratio: state_matrix(Dynamics(), drawn, 1.0, ratio))
    return np.asarray(jax.jit(matrices)(gains, rng.uniform(1, 10, 200)))


def special():
    """Zero, a repeated eigenvalue, two equal oscillators, and a real mode just ahead of a pair."""
    pair = np.array([[-1.0, 5], [-5, -1]])
    ahead = np.kron(np.diag([1, 0]), pair) + np.diag([0, 0, -0.999999, -1e4])
    return np.array([np.zeros((4, 4)), np.diag([2.0, 2, 1, -3]), np.kron(np.eye(2), pair), ahead])


@pytest.mark.parametrize(
    "make", [converters, special, lambda: np.random.default_rng(1).normal(size=(200, 9, 9))]
)
def test_squaring_finds_the_rightmost_eigenpair_of_lapack(make):
    matrices = make()
    values, vectors = jax.device_get(batched(matrices))
    rightmost = np.linalg.eigvals(matrices).real.max(axis=1)
    np.testing.assert_allclose(values.real, rightmost, rtol=1e-9, atol=1e-9)
    images = np.einsum("bij,bj->bi", matrices, vectors)
    np.testing.assert_allclose(images, values[:, None] * vectors, atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1)
