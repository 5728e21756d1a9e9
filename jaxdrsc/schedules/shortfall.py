"""A schedule's hours as a planner counts them: the shortfall, and what is done to avoid one."""

from typing import Any

import numpy as np

from jaxdrsc.audit.index.weak_spots import Support, find_weak_spots
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.stability.shortfall import shortfalls
from jaxdrsc.study.model import Study
from jaxdrsc.study.period import stamp
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column

# Each is a column with a value for each hour, in types that JSON can hold.
Hours = dict[str, list[Any]]


def shortfall_hours(study: Study, record: Record) -> Hours:
    """Without a network, or under an index of the user's own, no shortfall is defined."""
    hours, times = record.hour[record.central], study.profiles.times
    blank: list[Any] = [None] * len(hours)
    table = {"hour": hours.tolist()}
    table["timestamp"] = blank if times is None else [stamp(time) for time in times[hours]]
    if not study.has_network or study.custom_index is not None:
        return table | dict.fromkeys(("shortfall_mva", "shortfall_at", "weak_area"), blank)
    found = shortfalls(study, record.points(study)[record.central])
    return table | {
        "shortfall_mva": [_rounded_up(one.total_mva) for one in found],
        "shortfall_at": [
            "; ".join(f"{bus}: {_rounded_up(mva)}" for bus, mva in one.mva.items()) for one in found
        ],
        "weak_area": [", ".join(one.plants) for one in found],
    }


def planners_hours(schedule: Schedule) -> Hours:
    """Of an audited schedule. Each entry of `stability_machines` is a list of names."""
    study, record, rows = schedule.study, schedule.record, schedule.record.central
    machines: tuple[Support, ...] = ()
    if study.has_network and schedule.method.holds_index:
        machines = find_weak_spots(study, record, rows).stability_machines
    unused_mw = record.availability * column(study.units, "p_max_mw") - record.power_mw
    curtailed_mw = unused_mw[rows].clip(0) @ column(study.units, "is_wind")
    table = shortfall_hours(study, record)
    index = [value if np.isfinite(value) else None for value in schedule.hourly()["index"].tolist()]
    return table | {
        "index": index,
        "curtailed_mw": curtailed_mw.round(3).tolist(),
        "stability_machines": [
            [one.name for one in machines if hour in one.hours] for hour in table["hour"]
        ],
    }


def _rounded_up(mva: float) -> float:
    return float(np.ceil(1000 * mva) / 1000)
