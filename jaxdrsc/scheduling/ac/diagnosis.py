"""Why no AC schedule was found, and whether it is proven that there is none."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.proof import Freedom, proves_no_flow
from jaxdrsc.scheduling.ac.coupling import Coupling
from jaxdrsc.scheduling.ac.relaxation import AcRelaxation
from jaxdrsc.study.errors import listed
from jaxdrsc.study.units import column

_NAMED = 4


def is_impossible(coupling: Coupling, period: int, seconds_left: Callable[[], float]) -> bool:
    """Whether no flow meets the limits, even with every unit free to be off or partly online."""
    window, sites = coupling.window, coupling.sites
    study, shares = window.layout.study, coupling.load_shares[period]
    plan, base, reactive = study.settings.schedule, study.network.base_mva, study.reactive
    available, demand = window.tree.availability[period], window.tree.demand_mw[period]
    lower = [-available * column(study.units, "charge_mw"), reactive.q_min_mvar.clip(max=0), [0]]
    upper = [available * column(study.units, "p_max_mw"), reactive.q_max_mvar.clip(0)]
    freedom = Freedom(
        -demand * shares / base,
        sp.hstack([sites.gather.T, 1j * sites.gather.T, sp.csr_array(shares[:, None])]),
        np.concatenate(lower) / base,
        np.concatenate([*upper, [demand * plan.allow_shedding]]) / base,
    )
    return seconds_left() > 0 and proves_no_flow(
        sites.grid, freedom, sites.grid.voltage_limits, plan.line_limits, seconds_left()
    )


def what_is_missed(missed: AcRelaxation, period: int) -> str:
    """The buses and branches, with the worst first."""
    assert missed.violations is not None
    grid, (mvar, overload, imbalance) = missed.grid, (part[period] for part in missed.violations)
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
    if imbalance:
        side = "short of" if imbalance > 0 else "above"
        faults.append(f"generation is {_amount(imbalance)} MW {side} demand and losses")
    return "; ".join(faults)


def _amount(missed: float) -> str:
    """A small one must not read as 0."""
    return f"{abs(missed):{',.1f' if abs(missed) >= 0.1 else '.1g'}}"


def hour_list(coupling: Coupling, periods: np.ndarray) -> str:
    hours = np.unique(coupling.window.tree.hour[periods])
    return f"hour{'s' * (len(hours) > 1)} {listed([str(hour) for hour in hours])}"
