"""A schedule's AC power flow, hour by hour."""

import numpy as np
import pandas as pd

from jaxdrsc.audit.operation.ac import NOT_FOUND, SOLVED
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.powerflow.hours import Flow
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.schedules.hourly_tables import with_times

_FIGURES = ("losses_mw", "v_min_pu", "v_max_pu", "buses_off_limits", "highest_loading", "overloads")
_PLACES = ("worst_bus", "worst_branch")


def flow_table(
    audit: Audit, outages: pd.DataFrame | None, progress: Progress = silent
) -> pd.DataFrame:
    """The intact grid in each hour, and the grid after each of the `outages` that binds in it."""
    check, study, rows = audit.ac, audit.study, audit.record.central
    assert check is not None
    progress("checking the AC power flow")
    entries = [
        {"hour": hour, "flow": check.flow_states[row], **_cells(check.flows[row])}
        for hour, row in enumerate(rows)
    ]
    if study.outages and outages is not None:
        named = {outage.name: outage for outage in study.outages}
        for hour, name in outages.loc[outages.binds.astype(bool), ["hour", "outage"]].to_numpy():
            if check.flows[rows[hour]]:
                progress(f"checking the AC power flow after the outages of hour {hour}")
                flow = check.after(rows[hour], named[name])
                state = SOLVED if flow else NOT_FOUND
                entries.append({"hour": hour, "outage": name, "flow": state, **_cells(flow)})
    table = pd.DataFrame(entries, columns=["hour", "outage", "flow", *_FIGURES, *_PLACES])
    counts = dict.fromkeys(("buses_off_limits", "overloads", "worst_bus"), "Int64")
    table = table.astype(counts).sort_values("hour", kind="stable", ignore_index=True)
    return with_times(study, table)


def _cells(flow: Flow | None) -> dict[str, object]:
    if flow is None:
        return {}
    grid, cells = flow.grid, dict[str, object](flow.figures())
    if len(nodes := flow.off_limits):
        cells["worst_bus"] = grid.bus_of[nodes[0]]
    if len(branches := flow.overloaded):
        cells["worst_branch"] = grid.network.branch_name(branches[0])
    return cells


def voltage_table(audit: Audit) -> pd.DataFrame:
    """Each bus in each hour that has a flow. Angles count from its island's first bus."""
    assert audit.ac is not None
    flows, network = audit.ac.flows, audit.study.network
    by_hour = {h: flow for h, row in enumerate(audit.record.central) if (flow := flows[row])}
    buses, nodes = network.buses[network.buses >= 0], network.node[network.buses >= 0]
    voltage = np.ravel([flow.voltage_pu[nodes] for flow in by_hour.values()])
    table = pd.DataFrame(
        {
            "hour": np.array(list(by_hour), dtype=int).repeat(len(buses)),
            "bus": np.tile(buses, len(by_hour)),
            "v_pu": np.abs(voltage).round(8),
            "angle_deg": np.angle(voltage, deg=True).round(6) + 0.0,
        }
    )
    return with_times(audit.study, table)
