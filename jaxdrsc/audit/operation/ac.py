"""The AC power flow of each hour of a schedule, solved from its outputs and set points alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.newton import Injections, Solved, solve_flow
from jaxdrsc.powerflow.proof import Freedom, proves_no_flow
from jaxdrsc.powerflow.sites import Sites
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column

SOLVED, NOT_FOUND, NONE_EXISTS = "solved", "not found", "none exists"
# Wide enough for a table that another tool rounded.
TOLERANCE_PU, TOLERANCE_MVA = 1e-4, 0.1
_PROOFS_S = 20.0


class Flow(NamedTuple):
    """With each unit's MW + j·Mvar, and each node's load in the same form."""

    grid: AcGrid
    solved: Solved
    output_mva: np.ndarray
    load_mva: np.ndarray

    @property
    def voltage_pu(self) -> np.ndarray:
        """Complex, by node."""
        return self.solved.voltage

    @property
    def losses_mw(self) -> float:
        return float(self.output_mva.real.sum() - self.load_mva.real.sum())

    @property
    def loading(self) -> np.ndarray:
        """Each branch's MVA over its rating, and 0 without one."""
        return self.grid.branch_mva(self.voltage_pu) / self.grid.rating_mva

    @property
    def overloaded(self) -> np.ndarray:
        """Branches, with the worst first."""
        excess = self.grid.branch_mva(self.voltage_pu) - self.grid.rating_mva
        return _worst_first(self.loading * (excess > TOLERANCE_MVA), 0.0)

    @property
    def off_limits(self) -> np.ndarray:
        """Nodes whose voltage is, with the worst first."""
        (low, high), size = self.grid.voltage_limits, np.abs(self.voltage_pu)
        return _worst_first(np.maximum(low - size, size - high), TOLERANCE_PU)

    def figures(self) -> dict[str, float]:
        buses, size = self.grid.bus_of, np.abs(self.voltage_pu)
        return {
            "losses_mw": self.losses_mw,
            "v_min_pu": size[buses >= 0].min(),
            "v_max_pu": size[buses >= 0].max(),
            "buses_off_limits": len(self.off_limits),
            "highest_loading": self.loading.max(initial=0),
            "overloads": len(self.overloaded),
        }


def _worst_first(excess: np.ndarray, tolerance: float) -> np.ndarray:
    return np.argsort(-excess, kind="stable")[: (excess > tolerance).sum()]


@dataclass(frozen=True, eq=False, repr=False)
class AcCheck:
    """With `schedule.ac` the outputs stand as they are, and what the losses leave is served.
    Otherwise they pay for no losses, and the online sources take those up by their capacity."""

    study: Study
    record: Record

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.study)

    @cached_property
    def mvar_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows by units."""
        record, reactive = self.record, self.study.reactive
        connected_mw = record.farms_connected_mw(self.study)
        share = self.sites.connected_share(record.online, record.availability, connected_mw)
        return share * reactive.q_min_mvar, share * reactive.q_max_mvar

    @cached_property
    def _load_shares(self) -> np.ndarray:
        return self.sites.load_shares(self.record.hour)

    @cached_property
    def flows(self) -> list[Flow | None]:
        """For each row of the record."""
        return [self._flow(row, self.sites.grid) for row in range(len(self.record.hour))]

    @cached_property
    def flow_states(self) -> list[str]:
        """`none exists` is proven for any set points, up to the upper voltage limits."""
        seconds_left = countdown(_PROOFS_S)
        return [
            SOLVED if flow else NONE_EXISTS if self._has_none(row, seconds_left) else NOT_FOUND
            for row, flow in enumerate(self.flows)
        ]

    def hours(self, is_counted: Callable[[Flow | None, str], Any]) -> list[int]:
        """Those that have such a flow and state in any scenario."""
        rows = [bool(is_counted(*pair)) for pair in zip(self.flows, self.flow_states, strict=True)]
        return np.unique(self.record.hour[rows]).tolist()

    @property
    def losses_mw(self) -> np.ndarray:
        """NaN without a flow."""
        return np.array([flow.losses_mw if flow else np.nan for flow in self.flows])

    @cached_property
    def summary(self) -> dict[str, Any]:
        hours = {
            "hours_proven_without_flow": self.hours(lambda _, state: state == NONE_EXISTS),
            "hours_no_flow_found": self.hours(lambda _, state: state == NOT_FOUND),
            "hours_off_voltage_limits": self.hours(lambda flow, _: flow and len(flow.off_limits)),
            "hours_overloaded": self.hours(lambda flow, _: flow and len(flow.overloaded)),
        }
        solved = [flow.figures() for flow in self.flows if flow]
        extremes = {"v_min_pu": min, "v_max_pu": max, "highest_loading": max}
        weight = self.record.weight[~np.isnan(self.losses_mw)]
        losses_mw = [row["losses_mw"] for row in solved]
        return {
            "passed": not any(hours.values()),
            **hours,
            **{key: f((row[key] for row in solved), default=None) for key, f in extremes.items()},
            "losses_mw": np.average(losses_mw, weights=weight) if solved else None,
        }

    def after(self, row: int, outage: Outage) -> Flow | None:
        """With the set points kept, and the remaining sources making up the balance. The outage
        must not split the network."""
        assert not outage.splits
        if (before := self.flows[row]) is None:
            return None
        branch = outage.branch
        grid = self.sites.grid if branch is None else AcGrid(self.study.network, (branch,))
        stays = np.ones(len(self.study.units))
        stays[np.flatnonzero(self.study.is_source)[list(outage.sources)]] = 0.0
        return self._flow(row, grid, before, stays)

    def _flow(
        self, row: int, grid: AcGrid, before: Flow | None = None, stays: Any = 1.0
    ) -> Flow | None:
        sites, base = self.sites, self.study.network.base_mva
        low, high = (side[row] * stays for side in self.mvar_ranges)
        power_mw = (before.output_mva.real if before else self.record.power_mw[row]) * stays
        served_mw = before.load_mva.real.sum() if before else power_mw.sum()
        shares_losses = before is not None or not self.study.settings.schedule.ac
        takes_up = self._takes_up(row, stays) * shares_losses
        serves = self._load_shares[row] * (not takes_up.any())
        load_mva = served_mw * self._load_shares[row]
        fixed = (power_mw @ sites.gather - load_mva) / base
        mvar_range = low @ sites.gather / base, high @ sites.gather / base
        set_points = self._set_points(row, high > low)
        injections = Injections(fixed, takes_up @ sites.gather + serves, *mvar_range, set_points)
        solved = solve_flow(grid, injections, before.solved if before else None)
        if solved is None:
            return None
        slack_mw, mvar = solved.slack * base, sites.shared_mvar(solved.q * base, low, high)
        output_mva = power_mw + slack_mw * takes_up + 1j * mvar
        return Flow(grid, solved, output_mva, load_mva - slack_mw * serves)

    def _takes_up(self, row: int, stays: Any = 1.0) -> np.ndarray:
        study, record = self.study, self.record
        capacity = record.online[row] * record.availability[row] * column(study.units, "p_max_mw")
        capacity = capacity * study.is_source * stays
        return capacity / (capacity.sum() or np.inf)

    def _set_points(self, row: int, regulates: np.ndarray) -> np.ndarray:
        """By node. Of several units at one, the first that can hold a voltage decides."""
        by_unit = self.study.reactive.v_set_pu
        if self.record.v_pu is not None:
            by_unit = np.where(self.record.v_pu[row] > 0, self.record.v_pu[row], by_unit)
        nodes, first = np.unique(self.sites.node[regulates], return_index=True)
        set_points = np.ones(self.sites.grid.size)
        set_points[nodes] = by_unit[regulates][first]
        return set_points

    def _has_none(self, row: int, seconds_left: Callable[[], float]) -> bool:
        """The slack may be as large as all units and loads together, either way."""
        if seconds_left() <= 0:
            return False
        sites, base, shares = self.sites, self.study.network.base_mva, self._load_shares[row]
        power, (low, high) = self.record.power_mw[row] / base, self.mvar_ranges
        takes_up = self._takes_up(row) * (not self.study.settings.schedule.ac)
        direction = takes_up @ sites.gather + shares * (not takes_up.any())
        most = column(self.study.units, "p_max_mw").sum() / base + np.abs(power).sum()
        freedom = Freedom(
            power @ sites.gather - power.sum() * shares,
            sp.hstack([sp.csr_array(direction[:, None]), 1j * sites.gather.T]),
            np.append(-most, low[row] / base),
            np.append(most if takes_up.any() else max(power.sum(), 0), high[row] / base),
        )
        ceiling = sites.grid.voltage_limits[1]
        return proves_no_flow(sites.grid, freedom, (0 * ceiling, ceiling), False, seconds_left())

    def breaches(self) -> Iterator[tuple[int, str, str]]:
        """What `schedule.ac` forbids, each as a row, a constraint and a detail."""
        grid, network = self.sites.grid, self.study.network
        for row, flow in enumerate(self.flows):
            if flow is None:
                is_proven = self.flow_states[row] == NONE_EXISTS
                yield row, "AC power flow", "none exists" if is_proven else "none was found"
                continue
            for node in flow.off_limits:
                low, high = (limit[node] for limit in grid.voltage_limits)
                at = f"bus {grid.bus_of[node]} is at {abs(flow.voltage_pu[node]):.4f} p.u."
                yield row, "voltage", f"{at}, outside {low:g} to {high:g}"
            for branch in flow.overloaded if self.study.settings.schedule.line_limits else ():
                rating, name = grid.rating_mva[branch], network.branch_name(branch)
                mva = flow.loading[branch] * rating
                yield row, "line limit", f"branch {name} carries {mva:.2f} MVA, above {rating:g}"
            yield from self._stated_mvar(row, flow)

    def _stated_mvar(self, row: int, flow: Flow) -> Iterator[tuple[int, str, str]]:
        if self.record.q_mvar is None:
            return
        stated, (low, high) = self.record.q_mvar[row], (side[row] for side in self.mvar_ranges)
        for i in np.flatnonzero(np.maximum(low - stated, stated - high) > TOLERANCE_MVA):
            gives = f"{self.study.units[i].name} gives {stated[i]:.2f} Mvar"
            yield row, "reactive power", f"{gives}, outside {low[i]:g} to {high[i]:g}"
        grid, gather = self.sites.grid, self.sites.gather
        given, needed = stated @ gather, flow.output_mva.imag @ gather
        # A set point that is rounded moves the Mvar by that much of the node's admittance.
        doubt = TOLERANCE_PU * np.abs(grid.admittance.diagonal()) * self.study.network.base_mva
        for node in np.flatnonzero(np.abs(given - needed) > TOLERANCE_MVA + doubt):
            gives = f"the units at bus {grid.bus_of[node]} give {given[node]:.2f} Mvar"
            yield row, "reactive power", f"{gives}, and the power flow needs {needed[node]:.2f}"
