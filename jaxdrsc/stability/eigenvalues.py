"""Eigenvalues of many small semidefinite matrices, vectorised along their last axis."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdrsc.runtime.batching import eigh
from jaxdrsc.runtime.compiling import stored

_UNTESTED, _SQUARINGS = 3, 51
_NEWTON_STEPS = 3
# Jacobi's method beats LAPACK up to this size. It needs about five sweeps, and never this many.
_MOST_ROTATED = 4
_MOST_SWEEPS = 20


def largest_eigenvalues(batch: Float[Array, "f f c"]) -> Float[Array, " c"]:
    return _of_cubic(batch) if len(batch) <= 3 else _by_squaring(batch)


def eigenpairs(batch: Float[Array, "f f c"]) -> tuple[Float[Array, "f c"], Float[Array, "f f c"]]:
    """The eigenvalues, with the largest last, and the eigenvectors as rows."""
    if len(batch) > _MOST_ROTATED:
        values, columns = jax.vmap(eigh, -1, -1)(batch)
        return values, columns.swapaxes(0, 1)
    if len(batch) == 1:
        return batch[0], jnp.ones_like(batch)
    pairs = list(combinations(range(len(batch)), 2))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turned, _ = lax.scan(
            lambda both, ij: (_rotated(*both, *ij), None), state[:2], np.array(pairs)
        )
        return *turned, state[2] + 1

    def is_rough(state: tuple[Array, Array, Array]) -> Array:
        matrices, _, count = state
        rest = sum(jnp.abs(matrices[pair]) for pair in pairs)
        return jnp.any(rest > 1e-15 * matrices[-1, -1]) & (count < _MOST_SWEEPS) | (count == 0)

    start = jnp.broadcast_to(np.eye(len(batch))[:, :, None], batch.shape)
    matrices, vectors, _ = lax.while_loop(is_rough, sweep, (batch, start, jnp.array(0)))
    return jnp.stack([matrices[k, k] for k in range(len(batch))]), vectors


def _rotated(matrices: Array, vectors: Array, i: Array, j: Array) -> tuple[Array, Array]:
    """Jacobi's rotation that zeroes entry (i, j), and leaves the larger eigenvalue at j."""
    gap, link = stored(((matrices[j, j] - matrices[i, i]) / 2, matrices[i, j]))
    far = stored(jnp.abs(gap) + jnp.sqrt(gap**2 + link**2) + 1e-150)
    length = stored(jnp.sqrt(far**2 + link**2))
    cos, sin = stored([jnp.where(gap >= 0, a, b) / length for a, b in ((far, link), (link, far))])

    def turned(rows: Array) -> Array:
        first = cos[None] * rows[i] - sin[None] * rows[j]
        second = sin[None] * rows[i] + cos[None] * rows[j]
        at = np.arange(len(rows))[:, None, None]
        return stored(jnp.where(at == i, first[None], jnp.where(at == j, second[None], rows)))

    return turned(turned(matrices).swapaxes(0, 1)), turned(vectors)


def _of_cubic(batch: Float[Array, "f f c"]) -> Float[Array, " c"]:
    """With A = mean·I + spread·B, tr B = 0 and tr B² = 6, it is mean + 2·spread·cos(θ/3), where
    cos θ = ½·det B.

    At a repeated eigenvalue the cosine gives only half the digits of θ. So the sine is also
    computed, from 6·sin²θ = ‖B² − 2I − B·cos θ‖².
    """
    a, b, c, ab, ac, bc = (
        batch[i, j] if j < len(batch) else jnp.zeros(batch.shape[2])
        for i, j in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
    )
    mean = stored((a + b + c) / 3)
    a, b, c = a - mean, b - mean, c - mean
    spread = stored(jnp.sqrt((a**2 + b**2 + c**2) / 6 + (ab**2 + ac**2 + bc**2) / 3))
    scale = stored(1 / jnp.where(spread > 0, spread, 1.0))
    a, b, c, ab, ac, bc = stored([scale * entry for entry in (a, b, c, ab, ac, bc)])
    cos = stored((a * b * c - a * bc**2 - b * ac**2 - c * ab**2) / 2 + ab * ac * bc)
    rows = ((a, ab, ac, bc), (b, ab, bc, ac), (c, ac, bc, ab))
    sin_squared = sum(
        (own * (own - cos) + one**2 + other**2 - 2) ** 2 / 6
        + (one * other - opposite * (own + cos)) ** 2 / 3
        for own, one, other, opposite in rows
    )
    half = stored(jnp.sqrt(jnp.where(cos < 0, sin_squared / (1 - cos), 1 + cos) / 2))
    # 2·cos(θ/3) = 1 + t·cos(θ/2), where t solves a cubic. XLA does not vectorise a cosine.
    t = 1.1547 - 0.1547 * half
    for _ in range(_NEWTON_STEPS):
        t = stored((t**2 * (2 * half * t + 3) + 4) / (3 * t * (half * t + 2)))
    return mean + spread * (1 + half * t)


def _by_squaring(batch: Float[Array, "f f c"]) -> Float[Array, " c"]:
    """Repeated squaring turns each matrix into its dominant projector."""
    sites = range(len(batch))

    def squared(a: Array) -> Array:
        """As AᵀA. At a repeated eigenvalue, A² would blow up any asymmetry from round-off."""
        return sum((a[k, :, None] * a[None, k] for k in sites[1:]), a[0, :, None] * a[None, 0])

    def normalised(a: Array) -> Array:
        return a * (1 / sum((a[k, k] for k in sites[1:]), a[0, 0]))[None, None]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, count, _ = state
        purity = _sum_entries(a * a)
        return squared(a) * (1 / purity)[None, None], count + 1, jnp.nanmin(purity)

    # Nearly every batch needs the first few, which are cheaper without the loop's test.
    start = stored(normalised(batch))
    for _ in range(_UNTESTED):
        start = stored(squared(start))
    projector, _, _ = lax.while_loop(
        lambda state: (state[2] < 1 - 1e-4) & (state[1] < _SQUARINGS),
        step,
        (normalised(start), jnp.array(0), jnp.array(0.0)),
    )
    # Other modes now weigh under 1e-8; this quotient squares that once more.
    weighted = stored(_sum_entries(stored(squared(projector)) * batch))
    return weighted / stored(_sum_entries(projector * projector))


def _sum_entries(batch: Float[Array, "f f c"]) -> Float[Array, " c"]:
    """Slices, unlike a reduction, fuse with their neighbours and stay vectorised along c."""
    rows = sum(batch[1:], batch[0])
    return sum(rows[1:], rows[0])
