"""The withstand ratio: the short-circuit ratio at which the rightmost eigenvalue crosses zero."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdrsc.dynamics.converter import Dynamics, Gains, line_susceptance, on_a_line
from jaxdrsc.dynamics.gains import STRONGEST, WEAKEST
from jaxdrsc.dynamics.polynomial import characteristic, is_hurwitz
from jaxdrsc.dynamics.ranges import stable_ranges
from jaxdrsc.dynamics.small_signal import spectral_abscissa
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.runtime.implicit import implicit_root

# Neighbouring rungs are 19% apart, and the halvings narrow that to 3e-9.
_LADDER = np.geomspace(WEAKEST, STRONGEST, 32)
_HALVINGS = 26
_CHUNK = 2048
# Fewer draws than this do not repay compiling the batched search.
_FEW = 32
_CHECKED, _AGREEMENT = 4, 1e-7


class Ratios(NamedTuple):
    """Each draw is stable on every grid stronger than its `ratio`, which is infinite if it is
    unstable on a strong one. Where `is_plain` is false, it is also stable in some other range.
    """

    ratio: np.ndarray
    is_plain: np.ndarray


def differentiable_ratio(model: Dynamics, gains: Gains, output: Any, root: Any) -> Float[Array, ""]:
    """`root`, the withstand ratio at these gains, as a function of them and of the output."""
    line = (*on_a_line(model, gains, output), gains["x_step_up_pu"])
    roots = lax.stop_gradient(jnp.reshape(root, 1))
    slope = jax.jacfwd(_growth_rate)(roots, lax.stop_gradient(line), None)
    return implicit_root(_growth_rate, roots, 1 / slope, None, line)[0]


def _growth_rate(ratio: Float[Array, " 1"], line: tuple, _: None) -> Float[Array, " 1"]:
    fixed, coupling, step_up = line
    return spectral_abscissa(fixed + coupling * line_susceptance(ratio[0], step_up))[None]


def withstand_ratios(model: Dynamics, gains: Gains, output: float) -> Ratios:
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
        searched = [
            _search(model, dict(zip(gains, chunk, strict=True)), float(output))
            for chunk in np.hsplit(chunks, chunks.shape[1] // _CHUNK)
        ]
        ratio, is_plain = (np.concatenate(part)[:count] for part in zip(*searched, strict=True))
        ranked = np.flatnonzero(is_plain)[np.argsort(ratio[is_plain])]
        for draw in ranked[np.linspace(0, len(ranked) - 1, min(_CHECKED, len(ranked)), dtype=int)]:
            exact, plain = by_eigenvalues(draw)
            is_plain &= plain and abs(exact / ratio[draw] - 1) < _AGREEMENT
    for draw in np.flatnonzero(~is_plain):
        ratio[draw], is_plain[draw] = by_eigenvalues(draw)
    return Ratios(ratio, is_plain)


def _search(model: Dynamics, gains: Gains, output: float) -> tuple[Any, Any]:
    fixed, line = map(np.asarray, line_matrices(model, gains, output))
    terms = characteristic(fixed, line, np.array([fixed.any(axis=-1), line.any(axis=-1)]))
    if terms is None:
        return np.zeros(_CHUNK), np.zeros(_CHUNK, dtype=bool)
    # The line has two states, so the polynomial is quadratic in its susceptance.
    table = np.zeros((len(fixed) + 1, 3, _CHUNK))
    for power, coefficient in terms.items():
        table[power] = coefficient
    return routh_search(table, gains["x_step_up_pu"])


@compiled
def line_matrices(model: Dynamics, gains: Gains, output: float) -> tuple[Array, Array]:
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
