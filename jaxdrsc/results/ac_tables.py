"""A schedule's AC power flow, hour by hour."""

import numpy as np
import pandas as pd

from jaxdrsc.audit.operation.ac import NOT_FOUND, SOLVED, AcCheck, Flow
from jaxdrsc.cases.solution import Solution
from jaxdrsc.results.security_tables import outage_table
from jaxdrsc.runtime.progress import Progress, silent

_FIGURES = ("losses_mw", "v_min_pu", "v_max_pu", "buses_off_limits", "highest_loading", "overloads")
_PLACES = ("worst_bus", "worst_branch")
SPLIT = "splits the network"


def ac_check(solution: Solution) -> AcCheck:
    solution.study.require_ac_data("an AC power flow")
    _ = solution.operation
    assert solution.audit is not None and solution.audit.ac is not None
    return solution.audit.ac


def flow_table(solution: Solution, progress: Progress = silent) -> pd.DataFrame:
    """The intact grid in each hour, and the grid after each outage that binds in it."""
    return solution.once("flows", lambda: _flow_table(solution, progress))


def _flow_table(solution: Solution, progress: Progress) -> pd.DataFrame:
    check, study, rows = ac_check(solution), solution.study, solution.operation.tree.central
    check.examine(progress)
    entries = [
        {"hour": hour, "flow": check.outcomes[row], **_cells(check.flows[row])}
        for hour, row in enumerate(rows)
    ]
    if study.outages:
        outages, table = {outage.name: outage for outage in study.outages}, outage_table(solution)
        for hour, name in table.loc[table.binds.astype(bool), ["hour", "outage"]].to_numpy():
            if check.flows[rows[hour]]:
                progress(f"checking the AC power flow after the outages of hour {hour}")
                flow = None if outages[name].splits else check.after(rows[hour], outages[name])
                outcome = SPLIT if outages[name].splits else SOLVED if flow else NOT_FOUND
                entries.append({"hour": hour, "outage": name, "flow": outcome, **_cells(flow)})
    table = pd.DataFrame(entries, columns=["hour", "outage", "flow", *_FIGURES, *_PLACES])
    counts = dict.fromkeys(("buses_off_limits", "overloads", "worst_bus"), "Int64")
    return table.astype(counts).sort_values("hour", kind="stable", ignore_index=True)


def _cells(flow: Flow | None) -> dict[str, object]:
    if flow is None:
        return {}
    grid, cells = flow.grid, dict[str, object](flow.figures())
    if len(nodes := flow.off_limits):
        cells["worst_bus"] = grid.bus_of[nodes[0]]
    if len(branches := flow.overloaded):
        cells["worst_branch"] = grid.network.branch_name(branches[0])
    return cells


def voltage_table(solution: Solution) -> pd.DataFrame:
    """Each bus in each hour that has a flow. Angles count from the network's first bus."""
    flows, network = ac_check(solution).flows, solution.study.network
    by_hour = {
        h: flow for h, row in enumerate(solution.operation.tree.central) if (flow := flows[row])
    }
    buses, nodes = network.buses[network.buses >= 0], network.node[network.buses >= 0]
    voltage = np.ravel([flow.voltage_pu[nodes] for flow in by_hour.values()])
    return pd.DataFrame(
        {
            "hour": np.array(list(by_hour), dtype=int).repeat(len(buses)),
            "bus": np.tile(buses, len(by_hour)),
            "v_pu": np.abs(voltage).round(8),
            "angle_deg": np.angle(voltage, deg=True).round(6) + 0.0,
        }
    )
