"""Each plant's and each weak area's lowest short-circuit ratios, as table cells."""

from typing import Any

import pandas as pd

from jaxdrsc.schedules.phrases import cell
from jaxdrsc.schedules.schedule import Schedule

_PLANTS, _AREAS, _NAMES_LENGTH = 20, 8, 80
_PLANT_HEADER = ("plant", "bus", "fault level (MVA)", "in hour", "SCR", "SCR at output")
_AREA_HEADER = (
    "mode",
    "plants",
    "rating (MW)",
    "in hour",
    "weighted SCR",
    "weighted SCR at output",
)


def short_circuit_section(schedule: Schedule) -> dict[str, Any]:
    tables = schedule.explained.ratios
    assert tables is not None
    plants, areas = [], []
    lowest = _lowest(tables.plants, "plant", "scr").sort_values("scr", kind="stable")
    for row in lowest.itertuples():
        cells = row.plant, str(row.bus), f"{row.fault_level_mva:,.0f}", str(row.hour)
        plants.append((*cells, *_ratios(row.scr, row.scr_at_output)))
    for row in _lowest(tables.areas, "area", "wscr").itertuples():
        cells = str(row.area), _shortened(row.plants), f"{row.rated_mw:,.0f}", str(row.hour)
        areas.append((*cells, *_ratios(row.wscr, row.wscr_at_output)))
    return {
        "case": schedule.case,
        "plants": [_PLANT_HEADER, *plants[:_PLANTS]],
        "more_plants": len(plants[_PLANTS:]),
        "areas": areas and [_AREA_HEADER, *areas[:_AREAS]],
        "more_areas": len(areas[_AREAS:]),
    }


def _lowest(table: pd.DataFrame, key: str, ratio: str) -> pd.DataFrame:
    """The row of each key's lowest ratio, with its lowest ratio at output in any hour."""
    at_output = f"{ratio}_at_output"
    table = table.assign(**{at_output: table.groupby(key)[at_output].transform("min")})
    return table.sort_values(ratio, kind="stable").drop_duplicates(key).sort_index()


def _ratios(*values: float) -> list[str]:
    return [cell(value, ",.2f") for value in values]


def _shortened(names: str) -> str:
    if len(names) <= _NAMES_LENGTH:
        return names
    return names[:_NAMES_LENGTH].rpartition(", ")[0] + ", ..."
