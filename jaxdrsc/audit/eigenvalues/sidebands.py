"""A network whose impedance has the right slope in frequency, as well as the right value.

An oscillation at a few hertz meets the network just above and just below the grid's frequency.
Loads in parallel with reactances make its resistance rise there, which a plain resistor and
inductor miss by several per cent of the margin. So each direction in which it rises gets a resistor
in parallel with an inductor. That keeps the network passive, which the slope alone would not.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxdrsc.audit.eigenvalues.others import Others
from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.device import Gains, SetPoint, TunedModel

# The slope is measured this share of the grid's frequency above and below it.
SIDEBAND = 0.15
# Each parallel pair has this reactance over its resistance. Less would take more inductance than
# the network has, and more would take more resistance.
_RATIO = 0.5
# A direction is left out if its resistance rises by less than this share of the most.
_NEGLIGIBLE = 0.01
_MOST_PAIRS = 16


def _short(states: Any, current: Any, gains: Gains, set_point: SetPoint) -> tuple[Any, Any]:
    return states, set_point.voltage_pu + 0j


def _no_states(gains: Gains, set_point: SetPoint) -> Any:
    return jnp.zeros(0)


# The current in a pair's inductor is that of a device whose voltage never changes.
_INDUCTOR = TunedModel(Dynamics(_short, steady=_no_states), {"x_step_up_pu": 0.0})


def at_least(matrix: Float[np.ndarray, "n n"], least: float) -> Float[np.ndarray, "n n"]:
    """The symmetric matrix with its lower eigenvalues raised to this."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least)) @ vectors.T


def with_slope(others: Others, slope: Complex[np.ndarray, "n n"]) -> Others:
    """`slope` is the rise of the impedance for a relative rise of the frequency."""
    rises, directions = (part[..., ::-1] for part in np.linalg.eigh(slope.real))
    count = min(int((rises > max(_NEGLIGIBLE * rises[0], 0.0)).sum()), _MOST_PAIRS)
    # A pair of inductance 1 has this impedance and this slope.
    pair, pair_slope = 1j / (1 + 1j * _RATIO), 1j / (1 + 1j * _RATIO) ** 2
    links = directions[:, :count] * np.sqrt(rises[:count] / pair_slope.real)
    pairs, own = links @ links.T, np.eye(count)
    rest = others.impedance - pair * pairs
    rest = at_least(rest.real, 0.0) + 1j * rest.imag + pairs / _RATIO
    impedance = [[(1j + 1 / _RATIO) * own, -links.T / _RATIO], [-links / _RATIO, rest]]
    inductance = [[own, 0 * links.T], [0 * links, slope.imag - pair_slope.imag * pairs]]
    return Others(
        (_INDUCTOR,) * count + others.tunings,
        np.append(np.zeros(count), others.power_pu),
        np.append(np.ones(count), others.voltage_pu),
        np.append(np.ones(count), others.sizes_pu),
        np.block(impedance),
        np.block(inductance),
    )
