"""Shunts that switch and taps that move, and the AC network under a study's settings."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdrsc.study.network import Control, Network
from jaxdrsc.study.reactive import voltage_limits
from jaxdrsc.study.settings import ScheduleSettings


def free_controls(network: Network, settings: ScheduleSettings) -> dict[str, Control]:
    """Those that a schedule sets in each hour, by the name of their rows in schedule.csv."""
    if not settings.ac:
        return {}
    seen, found = Counter[str](), {}
    for control in network.controls:
        is_tap = control.branch is not None
        asked = settings.switch_taps if is_tap else settings.switch_shunts
        name = f"shunt at bus {control.bus}"
        if control.branch is not None:
            name = f"tap of {network.branch_name(control.branch)}"
        seen[name] += 1
        if asked == "all" or (asked == "file" and control.is_marked):
            found[name + f" #{seen[name]}" * (seen[name] > 1)] = control
    return found


def with_settings(network: Network, controls: Sequence[Control], values: np.ndarray) -> Network:
    """With each control at its value. One whose value is NaN stays where the file has it."""
    if not len(controls):
        return network
    assert network.ac is not None
    tap, shunt_mva = network.tap.copy(), network.ac.shunt_mva.copy()
    for control, value in zip(controls, values.tolist(), strict=True):
        if np.isnan(value):
            continue
        if control.branch is None:
            shunt_mva[network.row_of[control.bus]] += 1j * (value - control.now)
        else:
            tap[control.branch] = value
    listed = network.is_transformer
    ac = replace(network.ac, shunt_mva=shunt_mva)
    return replace(network, tap=tap, ac=ac, is_listed_as_transformer=listed)


def with_band(network: Network, band: Sequence[float] | None, narrows: bool = True) -> Network:
    """The band `narrows` the voltage limits of every bus, or else replaces them."""
    if band is None or network.ac is None:
        return network
    low, high = voltage_limits(network)
    ends = (np.maximum(low, band[0]), np.minimum(high, band[1])) if narrows else band
    is_bus = network.buses >= 0
    low, high = np.where(is_bus, ends[0], low), np.where(is_bus, ends[1], high)
    return replace(network, ac=replace(network.ac, v_min_pu=low, v_max_pu=high))
