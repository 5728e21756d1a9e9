"""A schedule into the result tables of a PyPSA network, and out of them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.pypsa.components import active, series
from jaxdrsc.inputs.pypsa.grid import bus_numbers
from jaxdrsc.results.pypsa.matching import (
    can_be_online,
    components,
    link_names,
    require_whole_sources,
    snapshots_of,
)
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column


def schedule_to_pypsa(schedule: Schedule, network: Any, set_points: bool = False) -> None:
    """Write outputs, statuses, levels and prices where `network.optimize` would.

    With `set_points` the outputs also go to `p_set`, which PyPSA's power flows read.
    """
    if not isinstance(schedule, Schedule) or schedule.cost_per_h is None:
        raise StudyError("schedule_to_pypsa needs one case with a whole schedule, as run['exact']")
    study, online, power = schedule.study, schedule.online, schedule.power_mw
    assert online is not None and power is not None
    places, snapshots = components(network, study), snapshots_of(network, study)
    prices, numbers = schedule.prices(), bus_numbers(network)

    def write(kind: str, attribute: str, names: pd.Index, values: Any) -> None:
        table = network.c[kind].dynamic[attribute]
        fresh = names.difference(table.columns, sort=False)
        table = table.reindex(network.snapshots, columns=table.columns.append(fresh)).astype(float)
        if attribute == "p_set":  # other snapshots keep the static value
            table[fresh] = series(network, kind, attribute, fresh)
        table.loc[snapshots, names] = np.asarray(values, dtype=float)
        network.c[kind].dynamic[attribute] = table.rename_axis(columns="name")

    for kind, own in places.items():
        for attribute in ("p", "p_set") if set_points else ("p",):
            write(kind, attribute, own.index, power[:, own])
    own = places["generators"]
    own = own[network.c.generators.static.committable[own.index].to_numpy(bool)]
    initial_h = column(study.units, "initial_h")
    before = np.where(np.isnan(initial_h), online[0], initial_h > 0)
    change = np.diff(online.astype(float), axis=0, prepend=before[None])
    statuses = {"status": online, "start_up": change > 0, "shut_down": change < 0}
    for attribute, values in statuses.items():
        write("generators", attribute, own.index, values[:, own])
    own, stores = places["storage_units"], study.stores
    given, drawn = power[:, own].clip(0), (-power[:, own]).clip(0)
    gain = drawn * column(stores, "charge_efficiency") - given / column(
        stores, "discharge_efficiency"
    )
    level = column(stores, "initial_mwh") + gain.cumsum(axis=0)
    stored = {"p_dispatch": given, "p_store": drawn, "state_of_charge": level}
    for attribute, values in stored.items():
        write("storage_units", attribute, own.index, values)
    if len(names := link_names(network, study)):
        flow_mw, links = study.links.flow_mw(power), study.links
        arriving_mw = np.where(flow_mw < 0, flow_mw * links.column("efficiency"), flow_mw)
        ends = {"p0": arriving_mw, "p1": -power[:, links.end]} | (
            {"p_set": arriving_mw} if set_points else {}
        )
        for attribute, values in ends.items():
            write("links", attribute, names, values)
    loads = active(network, "loads").index
    write("loads", "p", loads, series(network, "loads", "p_set", loads).loc[snapshots])
    numbers = numbers[numbers.isin(prices.columns)]
    write("buses", "marginal_price", numbers.index, prices[numbers.to_numpy()])


def schedule_from_pypsa(network: Any, study: Study) -> pd.DataFrame:
    """What PyPSA found, in the form of schedule.csv, which `audit_schedule` takes."""
    places, snapshots = components(network, study), snapshots_of(network, study)
    available = study.profiles.availability(study.units)[: study.hours]
    online = can_be_online(network, study, available) | ~study.is_source
    # A negative load has no component, and gives what its profile says.
    power = study.profiles.least(study.units)[: study.hours] * column(study.units, "p_max_mw")
    for kind, own in places.items():
        power[:, own] = 0.0
        own = own[own.index.isin(active(network, kind).index)]
        power[:, own] = _result(network, kind, "p", own.index, snapshots)
        if kind == "generators":
            switches = network.c[kind].static.committable[own.index].to_numpy(bool)
            own = own[switches & study.is_source[own]]
            status = _result(network, kind, "status", own.index, snapshots)
            if (np.abs(status - status.round()) > 1e-4).any():
                raise StudyError(
                    "PyPSA's statuses are fractions; solve it without linearizing them"
                )
            online[:, own] &= status > 0.5
    if len(links := link_names(network, study)):
        for attribute, ends in (("p0", study.links.start), ("p1", study.links.end)):
            drawn = _result(network, "links", attribute, links, snapshots)
            power[:, ends[ends >= 0]] = -drawn[:, ends >= 0]
    require_whole_sources(network, study, is_solved=True)
    names = [unit.name for unit in study.units]
    return pd.DataFrame(
        {
            "case": "pypsa",
            "hour": np.arange(study.hours).repeat(len(names)),
            "unit": names * study.hours,
            "online": online.ravel().astype(int),
            "power_mw": power.ravel(),
        }
    )


def _result(
    network: Any, kind: str, attribute: str, names: pd.Index, snapshots: pd.Index
) -> np.ndarray:
    """PyPSA's files leave out a column that holds only its default."""
    component = network.c[kind]
    table = component.dynamic[attribute].reindex(snapshots)
    table = table.reindex(columns=names, fill_value=component.defaults.default[attribute])
    if network.c.generators.dynamic["p"].empty or table.isna().any(axis=None):
        raise StudyError(
            "the PyPSA network has no results for the study's hours; optimize it first"
        )
    return table.to_numpy(float)
