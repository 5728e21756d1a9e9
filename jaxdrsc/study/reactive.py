"""What a study says of reactive power and voltage, and what is assumed where it says nothing."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import Generator, Network
from jaxdrsc.study.units import X_OWN_PU, Unit

# Power factors at full output, absorbing and then giving Mvar, of a unit that states no range.
_POWER_FACTORS = {"sg": (0.95, 0.9), "gfm": (0.95, 0.95), "gfl": (1.0, 1.0), "other": (1.0, 1.0)}
_PLACEHOLDER_MVAR = 9999
SET_POINTS_PU = (0.5, 1.5)
VOLTAGES_PU = (0.9, 1.1)


@dataclass(frozen=True, eq=False)
class Reactive:
    """By unit, with all its capacity connected. `assumed` names those whose range is a default."""

    q_min_mvar: np.ndarray
    q_max_mvar: np.ndarray
    v_set_pu: np.ndarray
    assumed: tuple[str, ...]


def stated_range(generator: Generator) -> tuple[float, float] | None:
    low, high = generator.q_range_mvar or (math.nan, math.nan)
    return (low, high) if -_PLACEHOLDER_MVAR < low <= high < _PLACEHOLDER_MVAR else None


def stated_set_point(generator: Generator) -> float | None:
    value = generator.v_set_pu
    return value if value and SET_POINTS_PU[0] <= value <= SET_POINTS_PU[1] else None


def reactive_limits(units: Sequence[Unit], network: Network) -> Reactive:
    """A unit's own columns come first. Machines then share the range of their bus's generators."""
    generators: dict[int, list[Generator]] = defaultdict(list)
    machines: dict[int, list[float]] = defaultdict(list)
    for generator in network.generators:
        generators[generator.bus].append(generator)
    for unit in units:
        machines[unit.bus] += [unit.p_max_mw or 1.0] * (unit.kind == "sg")
    ranges, set_points, assumed = [], [], []
    for unit in units:
        stated = [stated_range(g) for g in generators[unit.bus] if not _is_inverter(g)]
        if unit.kind == "sg" and stated and None not in stated:
            share = (unit.p_max_mw or 1.0) / sum(machines[unit.bus])
            low, high = share * np.array(stated).sum(axis=0)
        else:
            low, high = _by_power_factor(unit, network.base_mva)
            if unit.power_factor is None and None in (unit.q_min_mvar, unit.q_max_mvar):
                assumed.append(unit.name)
        if unit.q_max_mvar is not None:
            low, high = min(low, unit.q_max_mvar), unit.q_max_mvar
        if unit.q_min_mvar is not None:
            low, high = unit.q_min_mvar, max(high, unit.q_min_mvar)
        ranges.append((low, high))
        at_bus = filter(None, map(stated_set_point, generators[unit.bus]))
        set_points.append(unit.v_set_pu or next(at_bus, 1.0))
    q_min, q_max = np.array(ranges).T
    return Reactive(q_min, q_max, np.array(set_points), tuple(assumed))


def _is_inverter(generator: Generator) -> bool:
    return generator.technology not in ("", "condenser")


def _by_power_factor(unit: Unit, base_mva: float) -> tuple[float, float]:
    factors = (unit.power_factor,) * 2 if unit.power_factor else _POWER_FACTORS[unit.kind]
    if unit.is_source and not unit.p_max_mw and unit.x_pu:
        rating = base_mva * X_OWN_PU / unit.x_pu
        return -rating / 2, rating
    absorbed, given = (unit.p_max_mw * math.tan(math.acos(factor)) for factor in factors)
    return -absorbed, given


def voltage_limits(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """By bus. The star point of a transformer is no place, and has only the widest limits."""
    assert network.ac
    low, high = np.where(network.buses[:, None] < 0, SET_POINTS_PU, VOLTAGES_PU).T
    given_low, given_high = network.ac.v_min_pu, network.ac.v_max_pu
    return np.where(given_low > 0, given_low, low), np.where(given_high > 0, given_high, high)


def lacks_for_ac(network: Network) -> list[str]:
    """What stands between this network and an AC power flow."""
    if not (ac := network.ac):
        return ["a network"]
    if not (ac.r_pu.any() or ac.charging_pu.any() or ac.load_mvar.any()):
        return ["resistances, line charging and reactive loads, which are all 0"]
    low, high = voltage_limits(network)
    highest_low = np.zeros(len(low))
    np.fmax.at(highest_low, network.node, np.where(low <= high, low, 0))
    by_bus = {
        "numbers for the reactive load and the shunts": ~np.isfinite(ac.load_mvar + ac.shunt_mva),
        "a lower voltage limit below the upper": ~(low <= high)
        | np.isnan(ac.v_min_pu + ac.v_max_pu),
        "voltage limits that overlap those of the tied buses": high < highest_low[network.node],
    }
    lacks = [
        f"{what} at bus {listed([str(bus) for bus in network.buses[wrong]])}"
        for what, wrong in by_bus.items()
        if wrong.any()
    ]
    if len(unread := np.flatnonzero(~np.isfinite(ac.r_pu + ac.charging_pu))):
        names = listed([network.branch_name(branch) for branch in unread.tolist()])
        lacks.append(f"numbers for the resistance and charging of branch {names}")
    for island in np.flatnonzero(np.bincount(network.island, network.load_mw) == 0).tolist():
        if network.islands > 1 and ac.load_mvar[network.island == island].any():
            lacks.append(f"MW for the reactive loads{network.in_island(island)} to follow")
    return lacks + ["loads to spread demand over"] * bool(network.load_mw.sum() <= 0)
