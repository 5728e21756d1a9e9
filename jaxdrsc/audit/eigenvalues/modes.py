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
# Beside sources with models they have erred by up to 1.3%, though only towards a lower margin.
_JOINED_DOUBT = 0.015
# Near an end of their band, within this ratio of frequencies, fixed voltages judge a mode too.
_OVERLAP = 1.5
# A stable mode is shown only if the plants carry this share of its currents.
_PLANTS_SHARE = 0.05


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
    values = np.linalg.eigvals(system.state_matrix(growth))
    return float(np.append(values[system.judges(values)], _beyond(system, growth)).real.max())


def _beyond(system: PlantSystem, growth: float) -> np.ndarray:
    """Modes that the other devices' models do not judge, and that grow with fixed voltages.

    The two overlap a little, since a mode's frequency is not the same in both.
    """
    if not system.others:
        return np.zeros(0)
    values = np.linalg.eigvals(system.fixed.state_matrix(growth))
    is_joined = system.judges(values / _OVERLAP) & system.judges(values * _OVERLAP)
    return values[(values.real >= 0) & system.fixed.judges(values) & ~is_joined]


def find_modes(system: PlantSystem) -> Spectrum:
    reduced, basis = equivalent(system)
    modes = whole_modes(reduced, basis)
    most = _JOINED_DOUBT if system.others else _DOUBT
    is_doubtful = reduced is not system and -_DOUBT < modes.margin - 1 < most
    if is_doubtful and (largest_growth(system) < 0) != (modes.largest_growth_per_s < 0):
        return whole_modes(system)
    return modes


def whole_modes(system: PlantSystem, basis: np.ndarray | None = None) -> Spectrum:
    values, currents = _judged(system)
    if len(beyond := _beyond(system, 1.0)):
        slow, their_currents = _judged(system.fixed)
        nearest = np.abs(slow[:, None] - beyond).argmin(axis=0)
        values = np.append(values, slow[nearest])
        currents = np.concatenate([currents, their_currents[..., nearest]], axis=-1)
    is_oscillation = -values.real < _DAMPING_RATIO * np.abs(values)
    is_of_plants = (np.abs(currents) ** 2).sum(axis=(0, 1)) > _PLANTS_SHARE
    is_shown = (values.real >= 0) | (is_oscillation & is_of_plants)
    chosen = np.where(is_shown | ~is_shown.any(), values.real, -np.inf).argmax()
    shown = currents[..., chosen] if basis is None else basis @ currents[..., chosen]
    sizes, largest = (np.abs(shown) ** 2).sum(axis=1), float(values.real.max())
    mode = complex(values[chosen].real, abs(values[chosen].imag))
    return Spectrum(
        largest, mode, sizes / max(sizes.sum(), 1e-300), _true_margin(system, largest < 0)
    )


def _judged(system: PlantSystem) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and each plant's current in each, where those of all devices have norm 1."""
    values, vectors = np.linalg.eig(system.state_matrix())
    is_judged = system.judges(values)
    currents = vectors[-2 * len(system.terminal_pu) :, is_judged]
    currents = currents / np.linalg.norm(currents, axis=0).clip(1e-300)
    count = len(system.power_pu)
    return values[is_judged], currents[-2 * count :].reshape(count, 2, -1)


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
