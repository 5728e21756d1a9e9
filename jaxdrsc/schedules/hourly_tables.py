"""What a schedule does hour by hour, as DataFrames."""

import numpy as np
import pandas as pd

from jaxdrsc.audit.operation.costs import link_costs
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column


def unit_table(study: Study, case: str, record: Record, scenarios: bool) -> pd.DataFrame:
    """The rows of schedule.csv, or with `scenarios` those of every node of the tree."""
    names = [unit.name for unit in study.units]
    nodes = np.arange(len(record)) if scenarios else record.central
    columns = {"hour": record.hour}
    if scenarios:
        columns |= {"node": nodes, "parent": record.parent, "probability": record.probability}
    frame = pd.DataFrame(
        {
            "case": case,
            **{name: values[nodes].repeat(len(names)) for name, values in columns.items()},
            "unit": names * len(nodes),
            "online": record.online[nodes].ravel(),
            "power_mw": record.power_mw[nodes].ravel(),
        }
    )
    frame = with_times(study, frame)
    if record.q_mvar is not None and record.v_pu is not None:
        frame = frame.assign(q_mvar=record.q_mvar[nodes].ravel(), v_pu=record.v_pu[nodes].ravel())
    if study.converters:
        connected_mw = record.online * column(study.units, "p_max_mw")
        connected_mw[:, study.is_farm] = record.points(study).connected_mw
        frame = frame.assign(connected_mw=connected_mw[nodes].ravel())
    if record.settings is None or not study.controls:
        return frame
    # A shunt or a tap that the schedule sets has a row in each hour, after those of the units.
    rows = frame.iloc[(np.arange(len(nodes)) * len(names)).repeat(len(study.controls))]
    rows = rows.drop(columns=["q_mvar", "v_pu", "connected_mw"], errors="ignore")
    rows = rows.assign(unit=[*study.controls] * len(nodes), online=1, power_mw=0.0)
    both = pd.concat([frame, rows.assign(setting=record.settings[nodes].ravel())])
    return both.sort_values("node" if scenarios else "hour", kind="stable", ignore_index=True)


def link_table(study: Study, record: Record) -> pd.DataFrame:
    """Each link in each hour: its flow where it enters, what it loses, and what it costs."""
    links, rows = study.links, record.central
    flow_mw = links.flow_mw(record.power_mw)[rows]
    columns = {
        "hour": record.hour[rows].repeat(len(links.each)),
        "link": [link.name for link in links.each] * len(rows),
        "flow_mw": flow_mw.ravel() + 0.0,
        "losses_mw": (np.abs(flow_mw) * (1 - links.column("efficiency"))).ravel(),
        "cost": link_costs(study, record)[rows].ravel() + 0.0,
    }
    return with_times(study, pd.DataFrame(columns))


def hourly_table(audit: Audit) -> pd.DataFrame:
    """Totals, the true index with its 5% and 95% quantiles, and prices, for each hour."""
    record, study = audit.record, audit.study
    wind = np.array([unit.is_wind for unit in study.units])
    machines = np.array([unit.kind == "sg" for unit in study.units])
    spread, load = audit.spread, study.network.load_mw.clip(0)
    columns = {
        "demand_mw": record.demand_mw,
        "wind_available_mw": record.availability @ (wind * column(study.units, "p_max_mw")),
        "wind_mw": record.power_mw @ wind,
        "shed_mw": record.shed_mw(study).round(3),
        "machines_online": record.online @ machines,
        "index": spread.nominal,
        "index_low": spread.low,
        "index_high": spread.high,
        "violation_rate": spread.violation_rate,
        "energy_price": np.average(record.energy_price, 1, load if load.any() else None),
        "stability_price": record.stability_price,
    }
    if study.settings.schedule.ac:
        columns["losses_mw"] = np.sum(record.island_losses_mw, axis=-1)
    if (others := ~(study.is_source | study.is_farm | study.is_terminal)).any():
        columns["other_mw"] = record.power_mw @ others
    if study.links.each:
        columns["links_mw"] = record.power_mw @ study.is_terminal
    if study.stores:
        stored = record.power_mw[:, column(study.units, "energy_mwh") > 0]
        columns["charge_mw"] = (-stored).clip(0).sum(axis=1)
        columns["discharge_mw"] = stored.clip(0).sum(axis=1)
    frame = _by_hour(pd.DataFrame(columns), record)
    return with_times(study, frame)


def curtailment_table(study: Study, record: Record) -> pd.DataFrame:
    """The available and the curtailed energy of each wind or solar plant."""
    units = study.units
    available = record.availability[record.central] * column(units, "p_max_mw")
    curtailed = (available - record.power_mw[record.central]).clip(0)
    energies = {"available_mwh": available.sum(axis=0), "curtailed_mwh": curtailed.sum(axis=0)}
    frame = pd.DataFrame(energies, pd.Index([unit.name for unit in units], name="plant"))
    return frame[[unit.is_wind for unit in units]].round(3)


def with_times(study: Study, frame: pd.DataFrame) -> pd.DataFrame:
    """The timestamp comes last, so that the other columns keep their places."""
    times = study.profiles.times
    hours = np.asarray(frame.get("hour", frame.index), dtype=int)
    return frame if times is None else frame.assign(timestamp=times[hours])


def by_bus(study: Study, record: Record, values: np.ndarray) -> pd.DataFrame:
    """Hours by buses, without the star points of transformers."""
    buses = study.network.buses
    frame = pd.DataFrame(values[:, buses >= 0], columns=buses[buses >= 0])
    return _by_hour(frame, record).rename_axis(columns="bus")


def _by_hour(frame: pd.DataFrame, record: Record) -> pd.DataFrame:
    return frame.iloc[record.central].reset_index(drop=True).rename_axis("hour")
