"""Where the demand of each hour is, and how much reserve it needs."""

from collections import Counter

import numpy as np

from jaxdrsc.study.network import Network
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.settings import ScheduleSettings

_ROUND_OFF = 1e-4


def megawatt_columns(settings: ScheduleSettings) -> list[str]:
    """The columns of the profiles that the settings name."""
    return [*(settings.demand_areas or ()), *filter(None, [settings.reserve_profile])]


def fixed_reserve_mw(settings: ScheduleSettings, profiles: Profiles) -> np.ndarray:
    """For each hour, the reserve besides its fraction of demand."""
    hourly = profiles.megawatts[settings.reserve_profile] if settings.reserve_profile else 0.0
    return np.zeros(len(profiles.demand_mw)) + settings.reserve_mw + hourly


def area_spreads(settings: ScheduleSettings, network: Network) -> np.ndarray:
    """Each bus's share of each area's demand, by the network's loads. The last row is the rest."""
    areas = list((settings.demand_areas or {}).values())
    inside = np.array([np.isin(network.buses, buses) for buses in areas], dtype=bool)
    inside = inside.reshape(-1, len(network.buses))
    inside = np.vstack([inside, ~inside.any(axis=0)])
    loads = inside * network.load_mw
    loads[:-1] = np.where(loads[:-1].sum(axis=1, keepdims=True) > 0, loads[:-1], inside[:-1])
    totals = loads.sum(axis=1, keepdims=True)
    return loads / np.where(totals > 0, totals, np.inf)


def area_shares(settings: ScheduleSettings, network: Network, profiles: Profiles) -> np.ndarray:
    """Hours by the rows of `area_spreads`: the share of `demand_mw` that each has."""
    named = [profiles.megawatts[name] for name in settings.demand_areas or ()]
    has_rest = area_spreads(settings, network)[-1].any()
    parts = np.column_stack([*named, (profiles.demand_mw - sum(named)).clip(0) * has_rest])
    parts[~parts.any(axis=1), -1 if has_rest else 0] = 1.0
    return parts / parts.sum(axis=1, keepdims=True)


def bus_spreads(
    settings: ScheduleSettings, network: Network, profiles: Profiles, hours: np.ndarray
) -> np.ndarray:
    """Hours by buses: each one's share of the demand of its own island.

    An island without demand has a share of 1 at its first bus, where any imbalance then shows.
    """
    shares = area_shares(settings, network, profiles)[hours] @ area_spreads(settings, network)
    if network.islands == 1:
        return shares
    totals = shares @ np.eye(network.islands)[network.island]
    is_empty = np.abs(totals) < 1e-12
    shares = shares / np.where(is_empty, np.inf, totals)[:, network.island]
    shares[:, np.unique(network.island, return_index=True)[1]] += is_empty
    return shares


def demand_conflicts(settings: ScheduleSettings, network: Network, profiles: Profiles) -> list[str]:
    if unread := [name for name in megawatt_columns(settings) if name not in profiles.megawatts]:
        return [
            f"the profiles' column '{unread[0]}' was not read; name it when the study is loaded"
        ]
    if not (areas := settings.demand_areas):
        return []
    buses = [bus for listed in areas.values() for bus in listed]
    if unknown := [bus for bus in buses if bus not in network.row_of]:
        return [f"schedule.demand_areas: bus {unknown[0]} is not in {network.name}"]
    if repeated := sorted(bus for bus, count in Counter(buses).items() if count > 1):
        return [f"schedule.demand_areas lists bus {repeated[0]} twice"]
    rest = profiles.demand_mw - sum(profiles.megawatts[name] for name in areas)
    has_rest, slack = area_spreads(settings, network)[-1].any(), _ROUND_OFF * profiles.demand_mw
    for hour in np.flatnonzero((rest < -slack) | ((rest > slack) & ~has_rest))[:1]:
        why = "more than" if rest[hour] < 0 else "and no other bus has load to take the rest of"
        return [
            f"schedule.demand_areas: in hour {hour} the areas have "
            f"{profiles.demand_mw[hour] - rest[hour]:g} MW, {why} "
            f"demand_mw, {profiles.demand_mw[hour]:g}"
        ]
    return []
