"""When a synchronous machine is unavailable, and when a must-run unit has to run."""

import numpy as np

from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.units import Unit


def unavailable_hours(unit: Unit, profiles: Profiles) -> np.ndarray:
    """An inverter plant stays connected in a lull, so it has none."""
    return (profiles.availability([unit])[:, 0] == 0) & unit.stops_when_unavailable


def is_always_online(unit: Unit, profiles: Profiles) -> bool:
    return unit.must_run and not unavailable_hours(unit, profiles).any()


def must_run_hours(unit: Unit, profiles: Profiles) -> np.ndarray:
    """A must-run unit is back from an outage as soon as its down and start-up times allow."""
    out = unavailable_hours(unit, profiles)
    required = ~out & unit.must_run
    if not unit.must_run or not out.any():
        return required
    earliest = 0 if unit.initial_h is None else unit.startup_time_h
    off_h: float = 0
    if out[0]:
        off_h = np.inf if unit.initial_h is None else max(-unit.initial_h, 0)
    for hour in range(len(out)):
        is_waiting = off_h > 0 and (off_h < unit.min_down_h or hour < earliest)
        required[hour] &= not is_waiting
        off_h = 0 if required[hour] else off_h + 1
    return required
