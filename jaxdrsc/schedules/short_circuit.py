"""The figures that operators know: fault level, SCR and ERCOT's weighted SCR, hour by hour."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdrsc.audit.index.weak_spots import WeakSpots
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.schedules.hourly_tables import with_times
from jaxdrsc.stability.fault_levels import fault_levels_mva
from jaxdrsc.study.units import column

_IDLE_MW = 1e-4
_AREA_COLUMNS = ("hour", "area", "plants", "rated_mw", "power_mw", "wscr", "wscr_at_output")


class ShortCircuitTables(NamedTuple):
    """The rows of scr.csv and of weighted_scr.csv."""

    plants: pd.DataFrame
    areas: pd.DataFrame


def weighted_scr(fault_level_mva: np.ndarray, size_mw: np.ndarray) -> np.ndarray:
    """Σ S·P / (Σ P)² over the last axis (Zhang et al., IEEE PES General Meeting, 2014)."""
    total = size_mw.sum(axis=-1)
    return _ratio(_ratio((fault_level_mva * size_mw).sum(axis=-1), total), total)


def short_circuit_tables(audit: Audit, weak_spots: WeakSpots) -> ShortCircuitTables:
    """In the intact grid, at the reactances as stated. Plants on one bus count as one site."""
    study, record, rows = audit.study, audit.record, audit.record.central
    points, hours, farms = record.points(study)[rows], record.hour[rows], study.farms
    buses, names = [farm.bus for farm in farms], np.array([farm.name for farm in farms])
    levels = fault_levels_mva(study.network, study.sources, points.online, buses)
    rated, power = column(farms, "p_max_mw"), points.power_mw.clip(0)
    site = np.unique([study.network.node_of(bus) for bus in buses], return_inverse=True)[1]
    site_mw = np.array([np.bincount(site, mw)[site] for mw in (rated, *power)])
    plants = {
        "hour": hours.repeat(len(farms)),
        "plant": np.tile(names, len(hours)),
        "bus": np.tile(buses, len(hours)),
        "fault_level_mva": levels.ravel(),
        "scr": _ratio(levels, site_mw[0]).ravel(),
        "scr_at_output": _ratio(levels, site_mw[1:]).ravel(),
    }
    areas = []
    for number, spot in enumerate(weak_spots.modes, 1):
        inside = np.isin(site, site[np.isin(names, [plant.name for plant in spot.plants])])
        ratios = (weighted_scr(levels[:, inside], mw[..., inside]) for mw in (rated, power))
        area = hours, number, ", ".join(names[inside])
        cells = *area, rated[inside].sum(), power[:, inside].sum(axis=1)
        areas.append(pd.DataFrame(dict(zip(_AREA_COLUMNS, (*cells, *ratios), strict=True))))
    areas = areas or [pd.DataFrame(columns=_AREA_COLUMNS)]
    tables = pd.DataFrame(plants), pd.concat(areas, ignore_index=True)
    return ShortCircuitTables(*(with_times(study, table) for table in tables))


def _ratio(strength: np.ndarray, size_mw: np.ndarray) -> np.ndarray:
    """NaN where nothing is produced."""
    return strength / np.where(size_mw > _IDLE_MW, size_mw, np.nan)
