"""Why no AC schedule was found, and whether it is proven that there is none."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.proof import Freedom, proves_no_flow
from jaxdrsc.scheduling.ac.coupling import Coupling
from jaxdrsc.scheduling.ac.relaxation import AcRelaxation
from jaxdrsc.study.errors import listed
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.units import column

_NAMED = 4


def is_impossible(coupling: Coupling, period: int, seconds_left: Callable[[], float]) -> bool:
    """Whether no flow meets the limits, even with every unit free to be off or partly online, and
    every shunt that switches a free source of Mvar. The proof knows no taps that move."""
    window, sites = coupling.window, coupling.sites
    study, shares = window.layout.study, sites.by_island(coupling.load_shares[period])
    if (switched := sites.switched).is_tap.any():
        return False
    plan, base, reactive = study.settings.schedule, study.network.base_mva, study.reactive
    available, demand = window.tree.availability[period], window.demand_mw[period]
    nodes = switched.host[switched.size :]
    moves = np.reshape([np.take(c.steps, [0, -1]) - c.now for c in switched.controls], (-1, 2)).T
    moves = moves * sites.grid.voltage_limits[1][nodes] ** 2
    lower = [-available * column(study.units, "charge_mw"), reactive.q_min_mvar.clip(max=0)]
    upper = [available * column(study.units, "p_max_mw"), reactive.q_max_mvar.clip(0)]
    at_nodes = sp.eye_array(switched.size, format="csc")[:, nodes]
    freedom = Freedom(
        -(shares @ demand) / base,
        sp.hstack([sites.gather.T, 1j * sites.gather.T, 1j * at_nodes, shares]),
        np.concatenate([*lower, moves[0].clip(max=0), 0 * demand]) / base,
        np.concatenate([*upper, moves[1].clip(0), demand.clip(0) * plan.allow_shedding]) / base,
    )
    return seconds_left() > 0 and proves_no_flow(
        sites.grid, freedom, sites.grid.voltage_limits, plan.line_limits, seconds_left()
    )


def what_is_missed(missed: AcRelaxation, period: int) -> str:
    """The buses and branches, with the worst first."""
    assert missed.violations is not None
    mvar, overload, imbalance = (part[period] for part in missed.violations[:3])
    outage = missed.violations.outage[period]
    grid = missed.grid if outage is INTACT else missed.coupling.sites.after(outage, missed.grid)
    faults = [
        f"bus {grid.bus_of[node]} {'lacks' if mvar[node] > 0 else 'has a surplus of'} "
        f"{_amount(mvar[node])} Mvar to keep the voltages within their limits"
        for node in np.argsort(-np.abs(mvar))[:_NAMED]
        if mvar[node]
    ]
    faults += [
        f"branch {grid.network.branch_name(int(branch))} is {_amount(overload[branch])} MVA "
        f"above its rating of {grid.rating_mva[branch]:g}"
        for branch in np.argsort(-overload)[:_NAMED]
        if overload[branch]
    ]
    for island in np.flatnonzero(imbalance).tolist():
        side, where = (
            "short of" if imbalance[island] > 0 else "above",
            grid.network.in_island(island),
        )
        faults.append(
            f"generation{where} is {_amount(imbalance[island])} MW {side} demand and losses"
        )
    return f"after the outage of {outage.name}, " * (outage is not INTACT) + "; ".join(faults)


def _amount(missed: float) -> str:
    """A small one must not read as 0."""
    return f"{abs(missed):{',.1f' if abs(missed) >= 0.1 else '.1g'}}"


def hour_list(coupling: Coupling, periods: np.ndarray) -> str:
    hours = np.unique(coupling.window.tree.hour[periods])
    return f"hour{'s' * (len(hours) > 1)} {listed([str(hour) for hour in hours])}"
