"""A plant and its grid as a loop in frequency, and the gain at which that loop oscillates."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdrsc.dynamics.device import Linear

_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class Crossing(NamedTuple):
    """The loop has an eigenvalue of −`gain` at this frequency. With none, both are 0.

    So 1/`gain` is Nyquist's gain margin. On a line of 1 p.u., `gain` is the withstand ratio.
    """

    gain: float
    frequency_hz: float


def impedance(linear: Linear, hertz: Any) -> Complex[Any, "f 2 2"]:
    """The voltage for a current into the device, in NumPy or in JAX."""
    a, b, c, d = linear
    xp = a.__array_namespace__()
    shifted = 2j * np.pi * hertz[:, None, None] * np.eye(len(a))[None] - a[None]
    return -(c[None] @ xp.linalg.solve(shifted, b[None] + 0j) + d[None])


def line(hertz: Any, grid_hz: Any) -> Complex[Any, "f 2 2"]:
    """The impedance of a reactance of 1 p.u."""
    return _QUARTER_TURN[None] + 1j * (hertz / grid_hz)[:, None, None] * np.eye(2)[None]


def turned(matrices: Complex[Any, "f 2 2"], unit: Any) -> Complex[Any, "f 2 2"]:
    """From a frame that leads the present one by the angle of this unit phasor."""
    turn = unit.real * np.eye(2) + unit.imag * _QUARTER_TURN
    return turn[None] @ matrices @ turn.T[None]


def eigenvalues(loop: Complex[np.ndarray, "... 2 2"]) -> Complex[np.ndarray, "... 2"]:
    """With the lower imaginary part first, so that each imaginary part is continuous."""
    a, b, c, d = loop[..., 0, 0], loop[..., 0, 1], loop[..., 1, 0], loop[..., 1, 1]
    root = np.sqrt(((a - d) / 2) ** 2 + b * c)
    root = np.where(root.imag < 0, -root, root)
    return np.stack([(a + d) / 2 - root, (a + d) / 2 + root], axis=-1)


def worst_crossing(loop: Complex[np.ndarray, "f 2 2"], hertz: Float[np.ndarray, " f"]) -> Crossing:
    """The farthest point at which an eigenvalue crosses the negative real axis."""
    values = eigenvalues(loop)
    before, after = values[:-1], values[1:]
    # Each eigenvalue goes on to the nearer of the next two.
    swaps = np.abs(after[:, ::-1] - before).sum(axis=1) < np.abs(after - before).sum(axis=1)
    after = np.where(swaps[:, None], after[:, ::-1], after)
    steps, which = np.nonzero((before.imag < 0) != (after.imag < 0))
    before, after = before[steps, which], after[steps, which]
    share = before.imag / (before.imag - after.imag)
    gains = -(before + share * (after - before)).real
    at = hertz[steps] + share * (hertz[steps + 1] - hertz[steps])
    return max([Crossing(0.0, 0.0), *map(Crossing, gains.tolist(), at.tolist())])


def growing_hz(linear: Linear, x_pu: float, grid_hz: float) -> np.ndarray:
    """The natural frequency of each mode that grows, for a device alone behind this reactance."""
    (a, b, c, d), drive = linear, 2 * np.pi * grid_hz / x_pu
    values = np.linalg.eigvals(np.block([[a, b], [drive * c, drive * (d - x_pu * _QUARTER_TURN)]]))
    return np.abs(values[values.real >= 0]) / (2 * np.pi)
