"""The devices that are no plants: sources with a model, and loads that hold their power."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.dynamics.device import TunedModel
from jaxdrsc.dynamics.load import LOAD
from jaxdrsc.study.model import Study

# At most so many sources and loads are joined: those that the weak modes load most.
MOST_SOURCES = 40
MOST_LOADS = 60
# So many of the network's weakest modes decide that.
_MODES = 12
# A load stands behind this reactance on its own size, which bounds how fast its current changes.
_LOAD_STEP_UP_PU = 0.01
LOAD_LAG_S = 0.02


class Others(NamedTuple):
    """Each one's complex power and voltage are at its terminals, per unit of its size.

    `impedance` is √C·Z·√C among these devices and then the plants, where Z lacks the branches of
    these sources and the admittance of these loads. Without an `inductance`, its reactance is that.
    """

    tunings: tuple[TunedModel, ...]
    power_pu: np.ndarray
    voltage_pu: np.ndarray
    sizes_pu: np.ndarray
    impedance: np.ndarray
    inductance: np.ndarray | None = None


def strain(voltages: np.ndarray, weak_modes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The squared voltage at some buses, summed over the weak modes with the weakest counting most.

    `voltages` has a row for each of those buses, and a column for each plant's current.
    """
    weakness, currents = (part[..., :_MODES] for part in weak_modes)
    return np.abs(voltages @ currents) ** 2 @ weakness.clip(0) ** 3


def joined_sources(study: Study, candidates: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Inverters come first, since only they can be unstable with no plant near."""
    is_machine = np.array([study.sources[source].kind == "sg" for source in candidates])
    return np.sort(candidates[np.lexsort((-energy, is_machine))[:MOST_SOURCES]])


def held_shares(share: float, weights: np.ndarray) -> np.ndarray:
    """The part of each load that holds its power. Those that are joined stand in for the rest."""
    is_joined = np.zeros(len(weights), dtype=bool)
    is_joined[np.argsort(-weights, kind="stable")[:MOST_LOADS]] = True
    return is_joined * min(share * weights.sum() / max(weights[is_joined].sum(), 1e-300), 1.0)


def load_tuning(study: Study, grid_hz: float) -> TunedModel:
    lag_s = study.settings.stability.load_lag_s or LOAD_LAG_S
    gains = {"lag_s": lag_s, "frequency_hz": grid_hz, "x_step_up_pu": _LOAD_STEP_UP_PU}
    return TunedModel(LOAD, gains)
