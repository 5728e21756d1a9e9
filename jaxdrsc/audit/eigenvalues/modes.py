"""A system's least damped mode, and how far its plants could grow before one is undamped."""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.eigenvalues.equivalents import equivalent
from jaxdrsc.audit.eigenvalues.system import PlantSystem

# A stable mode with more damping than this is a settling, and no oscillation.
_DAMPING_RATIO = 0.7
# The search for the margin starts this near its prediction, and gives up this far from it.
_FIRST_STEP, _FARTHEST = 0.01, 8.0
# The equivalent plants have erred by half this much, so the whole system judges a margin so near 1.
_DOUBT = 5e-4


class Spectrum(NamedTuple):
    """`mode` is the eigenvalue of the least damped oscillation, or the rightmost if that grows.

    `shares` is each plant's part in that mode's currents. `margin` is the factor by which all
    plants could grow before the system is unstable.
    """

    largest_growth_per_s: float
    mode: complex
    shares: np.ndarray
    margin: float


def largest_growth(system: PlantSystem, growth: float = 1.0) -> float:
    return float(np.linalg.eigvals(system.state_matrix(growth)).real.max())


def find_modes(system: PlantSystem) -> Spectrum:
    reduced, basis = equivalent(system)
    modes = whole_modes(reduced, basis)
    is_doubtful = reduced is not system and abs(modes.margin - 1) < _DOUBT
    if is_doubtful and (largest_growth(system) < 0) != (modes.largest_growth_per_s < 0):
        return whole_modes(system)
    return modes


def whole_modes(system: PlantSystem, basis: np.ndarray | None = None) -> Spectrum:
    values, vectors = np.linalg.eig(system.state_matrix())
    is_shown = (values.real >= 0) | (-values.real < _DAMPING_RATIO * np.abs(values))
    chosen = np.where(is_shown | ~is_shown.any(), values.real, -np.inf).argmax()
    currents = vectors[-2 * len(system.power_pu) :, chosen].reshape(-1, 2)
    sizes = (np.abs(currents if basis is None else basis @ currents) ** 2).sum(axis=1)
    largest = float(values.real.max())
    mode = complex(values[chosen].real, abs(values[chosen].imag))
    return Spectrum(
        largest, mode, sizes / max(sizes.sum(), 1e-300), _true_margin(system, largest < 0)
    )


def _true_margin(system: PlantSystem, is_stable: bool) -> float:
    """It is above 1 for a stable system, and below 1 for an unstable one."""
    from scipy.optimize import brentq  # slow to import

    rate = cache(lambda log: largest_growth(system, np.exp(log)))
    side = max if is_stable else min
    near = start = side(0.0, -np.log(max(system.weak_modes[0][0], 1e-12)))
    step = _FIRST_STEP if rate(start) < 0 else -_FIRST_STEP
    while abs(step) < _FARTHEST:
        far = side(0.0, start + step)
        if (rate(far) < 0) != (rate(near) < 0):
            return float(np.exp(brentq(rate, near, far, xtol=1e-6)))
        near, step = far, 3 * step
    return 1.0 if near == 0 else np.inf if is_stable else 0.0
