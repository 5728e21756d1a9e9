"""Goldfarb and Idnani's dual active-set method, in fixed-size JAX arrays.

It minimises ½‖z − z₀‖² under many inequalities nᵀz ≤ b of which few are active. It starts
from z₀, adds the most violated one, and keeps the multipliers non-negative throughout.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

SOLVED, INFEASIBLE, STALLED = 0, 1, 2
TOLERANCE = 1e-10
_DEPENDENT = 1e-18
FREE = -1


class WorkingSet(NamedTuple):
    """Slot i holds constraint `held[i]`, or is FREE with zero rows and a zero multiplier."""

    z: Float[Array, " k"]
    held: Int[Array, " k"]
    multipliers: Float[Array, " k"]
    normals: Float[Array, "k k"]
    pseudoinverse: Float[Array, "k k"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def project(
    start: Float[Array, " k"],
    most_violated: Callable[[Array], tuple[Array, Array]],
    normal_of: Callable[[Array], Array],
) -> WorkingSet:
    """`most_violated(z)` gives the largest nᵀz − b and that constraint's number."""
    most_steps = 500 + 60 * len(start)

    def advance(state: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
        work, _ = state
        violation, number = most_violated(work.z)
        violated = violation > TOLERANCE
        normal = normal_of(number)
        work, *_ = lax.while_loop(
            lambda inner: inner[3] & (inner[0].status == SOLVED),
            lambda inner: _step(inner[0], number, normal, inner[1], inner[2], most_steps),
            (work, violation, jnp.array(0.0), violated),
        )
        return work, violated

    first = (unconstrained(start), jnp.array(True))
    return lax.while_loop(lambda state: state[1] & (state[0].status == SOLVED), advance, first)[0]


def unconstrained(z: Float[Array, " k"]) -> WorkingSet:
    size = len(z)
    square = jnp.zeros((size, size))
    return WorkingSet(
        z, jnp.full(size, FREE), jnp.zeros(size), square, square, *jnp.array([SOLVED, 0])
    )


def _step(
    work: WorkingSet, number: Array, normal: Array, violation: Array, multiplier: Array, most: int
) -> tuple[WorkingSet, Array, Array, Array]:
    """Move towards one violated constraint, until it holds or another must leave."""
    dual = work.pseudoinverse @ normal
    direction = normal - dual @ work.normals
    correction = work.pseudoinverse @ direction  # orthogonalise twice, against round-off
    dual, direction = dual + correction, direction - correction @ work.normals
    length = direction @ direction
    independent = (length > _DEPENDENT * (normal @ normal)) & jnp.any(work.held == FREE)
    length = jnp.where(independent, length, 0.0)

    falling = dual > 1e-12
    ratios = jnp.where(falling, work.multipliers / jnp.where(falling, dual, 1.0), jnp.inf)
    full = jnp.where(independent, violation / length, jnp.inf)
    adding = independent & (full <= jnp.min(ratios))
    step = jnp.minimum(full, jnp.min(ratios))
    blocked = jnp.isinf(step)
    step = jnp.where(blocked, 0.0, step)

    # Greville's rank-one updates keep the pseudoinverse without a factorisation.
    slot = jnp.where(adding, jnp.argmax(work.held == FREE), jnp.argmin(ratios))
    vector = jnp.where(adding, direction, work.pseudoinverse[slot])
    row = vector / (vector @ vector)
    overlap = jnp.where(adding, dual, work.pseudoinverse @ vector)
    multipliers = jnp.maximum(work.multipliers - step * dual, 0.0)
    moved = WorkingSet(
        z=work.z - jnp.where(independent, step, 0.0) * direction,
        held=work.held.at[slot].set(jnp.where(adding, number, FREE)),
        multipliers=multipliers.at[slot].set(jnp.where(adding, multiplier + step, 0.0)),
        normals=work.normals.at[slot].set(jnp.where(adding, normal, 0.0)),
        pseudoinverse=(work.pseudoinverse - jnp.outer(overlap, row))
        .at[slot]
        .set(jnp.where(adding, row, 0.0)),
        status=jnp.where(blocked, INFEASIBLE, jnp.where(work.steps >= most, STALLED, SOLVED)),
        steps=work.steps + 1,
    )
    return moved, violation - step * length, multiplier + step, ~adding
