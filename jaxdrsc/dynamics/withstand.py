"""The withstand ratio: the short-circuit ratio at which the rightmost eigenvalue crosses zero."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdrsc.dynamics.converter import Gains, Model, line_susceptance, on_a_line
from jaxdrsc.dynamics.gains import STRONGEST, WEAKEST
from jaxdrsc.dynamics.polynomial import characteristic, is_hurwitz
from jaxdrsc.dynamics.ranges import stable_ranges
from jaxdrsc.dynamics.small_signal import spectral_abscissa
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.runtime.implicit import implicit_root

# Neighbouring rungs are 12% apart, and the halvings narrow that to 1e-10.
_LADDER = np.geomspace(WEAKEST, STRONGEST, 48)
_HALVINGS = 30
_CHUNK = 128
# Fewer draws than this do not repay compiling the batched search.
_FEW = 32
_CHECKED, _AGREEMENT = 4, 1e-7


class Ratios(NamedTuple):
    """Each draw is stable on every grid stronger than its `ratio`, which is infinite if it is
    unstable on a strong one. Where `is_plain` is false, it is also stable in some other range.
    """

    ratio: np.ndarray
    is_plain: np.ndarray


def differentiable_ratio(model: Model, gains: Gains, output: Any, root: Any) -> Float[Array, ""]:
    """`root`, the withstand ratio at these gains, as a function of them and of the output."""
    line = (*on_a_line(model, gains, output), gains["x_step_up_pu"])
    roots = lax.stop_gradient(jnp.reshape(root, 1))
    slope = jax.jacfwd(_growth_rate)(roots, lax.stop_gradient(line), None)
    return implicit_root(_growth_rate, roots, 1 / slope, None, line)[0]


def _growth_rate(ratio: Float[Array, " 1"], line: tuple, _: None) -> Float[Array, " 1"]:
    fixed, coupling, step_up = line
    return spectral_abscissa(fixed + coupling * line_susceptance(ratio[0], step_up))[None]


def withstand_ratios(model: Model, gains: Gains, output: float) -> Ratios:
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
        chunks = np.pad(table, [(0, 0), (0, -count % _CHUNK)], mode="edge")
        chunks = chunks.reshape(len(table), -1, _CHUNK)
        searched = search_chunks(model, dict(zip(gains, chunks, strict=True)), float(output))
        ratio, is_plain = (np.array(part).ravel()[:count] for part in searched)
        ranked = np.flatnonzero(is_plain)[np.argsort(ratio[is_plain])]
        for draw in ranked[np.linspace(0, len(ranked) - 1, min(_CHECKED, len(ranked)), dtype=int)]:
            exact, plain = by_eigenvalues(draw)
            is_plain &= plain and abs(exact / ratio[draw] - 1) < _AGREEMENT
    for draw in np.flatnonzero(~is_plain):
        ratio[draw], is_plain[draw] = by_eigenvalues(draw)
    return Ratios(ratio, is_plain)


@compiled
def search_chunks(model: Model, gains: Gains, output: float) -> tuple[Array, Array]:
    return lax.map(lambda chunk: _search(model, chunk, output), gains)


def _search(
    model: Model, gains: Gains, output: float
) -> tuple[Float[Array, " b"], Bool[Array, " b"]]:
    """The ratios, and whether the ladder shows one change from unstable to stable."""
    fixed, line = jax.vmap(lambda drawn: on_a_line(model, drawn, output), out_axes=-1)(gains)
    # The line has two states, so the characteristic polynomial is quadratic in its susceptance.
    nodes = jnp.array([0.0, 4.0, -4.0])
    middle, up, down = lax.map(lambda y: characteristic(fixed + y * line), nodes)
    linear, square = (up - down) / 8, (up + down - 2 * middle) / 32

    def is_stable(ratio: Array) -> Array:
        y = line_susceptance(ratio, gains["x_step_up_pu"])
        return is_hurwitz(middle + y * (linear + y * square))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        stable = is_stable(centre := (low + high) / 2)
        return jnp.where(stable, low, centre), jnp.where(stable, centre, high)

    ladder = jnp.asarray(_LADDER)
    stable = lax.map(is_stable, ladder)
    first = jnp.argmax(stable, axis=0)
    is_plain = stable[-1] & ((stable[1:] != stable[:-1]).sum(axis=0) == 1)
    return lax.fori_loop(0, _HALVINGS, halve, (ladder[first - 1], ladder[first]))[1], is_plain
