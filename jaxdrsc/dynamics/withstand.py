"""The withstand ratio: the short-circuit ratio at which the rightmost eigenvalue crosses zero."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdrsc.dynamics.converter import line_susceptance, on_a_line
from jaxdrsc.dynamics.device import Device, Gains
from jaxdrsc.dynamics.gains import STRONGEST, WEAKEST
from jaxdrsc.dynamics.polynomial import characteristic, is_hurwitz
from jaxdrsc.dynamics.ranges import stable_ranges
from jaxdrsc.dynamics.small_signal import spectral_abscissa
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.runtime.devices import batch_size, sharded
from jaxdrsc.runtime.implicit import implicit_root
from jaxdrsc.runtime.threads import on_one_cpu

# Neighbouring rungs are 19% apart, and the halvings narrow that to 3e-9.
_LADDER = np.geomspace(WEAKEST, STRONGEST, 32)
_HALVINGS = 26
# A CPU searches so many draws at once. Each has about so many floats in its matrices.
_CPU_DRAWS = 2048
_FLOATS = 400
# Fewer draws than this do not repay compiling the batched search.
_FEW = 32
_CHECKED, _AGREEMENT = 4, 1e-7


class Ratios(NamedTuple):
    """Each draw is stable on every grid stronger than its `ratio`, which is infinite if it is
    unstable on a strong one. Where `is_plain` is false, it is also stable in some other range.
    """

    ratio: np.ndarray
    is_plain: np.ndarray


def differentiable_ratio(model: Device, gains: Gains, output: Any, root: Any) -> Float[Array, ""]:
    """`root`, the withstand ratio at these gains, as a function of them and of the output."""
    line = (*on_a_line(model, gains, output), gains["x_step_up_pu"])
    roots = lax.stop_gradient(jnp.reshape(root, 1))
    slope = jax.jacfwd(_growth_rate)(roots, lax.stop_gradient(line), None)
    return implicit_root(_growth_rate, roots, 1 / slope, None, line)[0]


def _growth_rate(ratio: Float[Array, " 1"], line: tuple, _: None) -> Float[Array, " 1"]:
    fixed, coupling, step_up = line
    return spectral_abscissa(fixed + coupling * line_susceptance(ratio[0], step_up))[None]


def withstand_ratios(model: Device, gains: Gains, output: float) -> Ratios:
    """For gains that are arrays of draws, or numbers that all draws share.

    Many draws are searched together by Routh's test. Eigenvalues judge each draw that this finds
    irregular, and check it on the extreme draws. If it is wrong there, they judge all.
    """
    table = np.array(np.broadcast_arrays(*map(np.atleast_1d, gains.values())), dtype=float)
    count = table.shape[1]

    def by_eigenvalues(draw: Any) -> tuple[float, bool]:
        ranges = stable_ranges(model, dict(zip(gains, table[:, draw], strict=True)), output)
        is_strong = bool(ranges) and ranges[-1][1] == STRONGEST
        return ranges[-1][0] if is_strong else np.inf, len(ranges) == is_strong

    ratio, is_plain = np.zeros(count), np.zeros(count, dtype=bool)
    if count >= _FEW:
        size = batch_size(_FLOATS, count, _CPU_DRAWS)
        chunks = np.pad(table, [(0, 0), (0, -count % size)], mode="edge")
        searched = [
            _search(model, dict(zip(gains, chunk, strict=True)), float(output))
            for chunk in np.hsplit(chunks, chunks.shape[1] // size)
        ]
        ratio, is_plain = (np.concatenate(part)[:count] for part in zip(*searched, strict=True))
        ranked = np.flatnonzero(is_plain)[np.argsort(ratio[is_plain])]
        for draw in ranked[np.linspace(0, len(ranked) - 1, min(_CHECKED, len(ranked)), dtype=int)]:
            exact, plain = by_eigenvalues(draw)
            is_plain &= plain and abs(exact / ratio[draw] - 1) < _AGREEMENT
    for draw in np.flatnonzero(~is_plain):
        ratio[draw], is_plain[draw] = by_eigenvalues(draw)
    return Ratios(ratio, is_plain)


def _search(model: Device, gains: Gains, output: float) -> tuple[Any, Any]:
    """One CPU expands the polynomial in NumPy, which is faster there and compiles nothing."""
    if not on_one_cpu():
        pattern = tuple(
            map(tuple, np.asarray(_entries(model, gains, output)).reshape(2, -1).tolist())
        )
        return sharded(device_search(pattern))((model, output), gains)
    fixed, line = map(np.asarray, line_matrices(model, gains, output))
    is_entry = np.array([fixed.any(axis=-1), line.any(axis=-1)])
    return _by_routh(fixed, line, is_entry, gains["x_step_up_pu"], routh_search)


@compiled
def _entries(model: Device, gains: Gains, output: float) -> Bool[Array, "2 n n"]:
    return jnp.array(
        [matrix.any(axis=-1) for matrix in line_matrices.compiles(model, gains, output)]
    )


@lru_cache(maxsize=8)
def device_search(pattern: tuple[tuple[bool, ...], ...]) -> Callable[[Any, Gains], Any]:
    """The whole search as one program, for two matrices with these entries, row after row."""

    def search(given: tuple[Device, float], gains: Gains) -> tuple[Array, Array]:
        fixed, line = line_matrices.compiles(given[0], gains, given[1])
        is_entry = np.reshape(pattern, (2, *fixed.shape[:2]))
        return _by_routh(fixed, line, is_entry, gains["x_step_up_pu"], routh_search.compiles)

    return search


def _by_routh(
    fixed: Any, line: Any, is_entry: np.ndarray, step_up: Any, search: Callable[..., Any]
) -> tuple[Any, Any]:
    xp = fixed.__array_namespace__()
    zero = xp.zeros(fixed.shape[-1])
    if (terms := characteristic(fixed, line, is_entry)) is None:
        return zero, zero > 0
    # The line has two states, so the polynomial is quadratic in its susceptance.
    table = [[zero + terms.get((k, m), 0.0) for m in range(3)] for k in range(len(fixed) + 1)]
    return search(xp.asarray(table), step_up)


@compiled
def line_matrices(model: Device, gains: Gains, output: float) -> tuple[Array, Array]:
    return jax.vmap(lambda drawn: on_a_line(model, drawn, output), out_axes=-1)(gains)


@compiled
def routh_search(
    table: Float[Array, "k 3 b"], x_step_up_pu: Float[Array, " b"]
) -> tuple[Float[Array, " b"], Bool[Array, " b"]]:
    """The ratios, and whether the ladder shows just one change, from unstable to stable."""

    def is_stable(ratio: Array) -> Array:
        y = line_susceptance(ratio, x_step_up_pu)
        return is_hurwitz([a + y * (b + y * c) for a, b, c in table])

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        stable = is_stable(centre := (low + high) / 2)
        return jnp.where(stable, low, centre), jnp.where(stable, centre, high)

    ladder = jnp.asarray(_LADDER)
    stable = lax.map(is_stable, ladder)
    first = jnp.argmax(stable, axis=0)
    is_plain = stable[-1] & ((stable[1:] != stable[:-1]).sum(axis=0) == 1)
    return lax.fori_loop(0, _HALVINGS, halve, (ladder[first - 1], ladder[first]))[1], is_plain
