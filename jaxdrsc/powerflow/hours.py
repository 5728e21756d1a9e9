"""The AC power flow of each hour of a schedule, from its outputs and set points alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.newton import Injections, Solved, solve_flow
from jaxdrsc.powerflow.sites import Sites
from jaxdrsc.study.controls import with_settings
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.record import Record

# Wide enough for a table that another tool rounded.
TOLERANCE_PU, TOLERANCE_MVA = 1e-4, 0.1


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
        """Of the AC network. What a link loses is the sum of its terminals' outputs."""
        return float(self.output_mva.real.sum() - self.load_mva.real.sum())

    @property
    def loading(self) -> np.ndarray:
        """Each branch's MVA over its rating, and 0 without one."""
        return self.grid.branch_mva(self.voltage_pu) / self.grid.rating_mva

    @property
    def overload_mva(self) -> np.ndarray:
        return self.grid.branch_mva(self.voltage_pu) - self.grid.rating_mva

    @property
    def overloaded(self) -> np.ndarray:
        """Branches, with the worst first."""
        return _worst_first(self.loading * (self.overload_mva > TOLERANCE_MVA), 0.0)

    @property
    def beyond_pu(self) -> np.ndarray:
        """How far each node's voltage is outside its limits."""
        (low, high), size = self.grid.voltage_limits, np.abs(self.voltage_pu)
        return np.maximum(low - size, size - high)

    @property
    def off_limits(self) -> np.ndarray:
        """Nodes whose voltage is, with the worst first."""
        return _worst_first(self.beyond_pu, TOLERANCE_PU)

    def figures(self) -> dict[str, float]:
        size = np.abs(self.voltage_pu)[(self.grid.bus_of >= 0) & self.grid.is_live]
        return {
            "losses_mw": self.losses_mw,
            "v_min_pu": size.min(),
            "v_max_pu": size.max(),
            "buses_off_limits": len(self.off_limits),
            "highest_loading": self.loading.max(initial=0),
            "overloads": len(self.overloaded),
        }


def _worst_first(excess: np.ndarray, tolerance: float) -> np.ndarray:
    return np.argsort(-excess, kind="stable")[: (excess > tolerance).sum()]


@dataclass(frozen=True, eq=False, repr=False)
class Flows:
    """With `schedule.ac` the outputs stand as they are, and what the losses leave is served.
    Otherwise they pay for no losses, and each island's sources take those up by their capacity."""

    study: Study
    record: Record

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(self.study)

    @cached_property
    def mvar_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows by units."""
        share, reactive = self.sites.connected_share(self.record), self.study.reactive
        return share * reactive.q_min_mvar, share * reactive.q_max_mvar

    @cached_property
    def load_shares(self) -> np.ndarray:
        return self.sites.load_shares(self.record.hour)

    @cached_property
    def grids(self) -> list[AcGrid]:
        """For each row, with its shunts and taps."""
        network, controls = self.study.ac_network, [*self.study.controls.values()]
        if self.record.settings is None or not controls:
            return [self.sites.grid] * len(self.record)
        return [AcGrid(with_settings(network, controls, row)) for row in self.record.settings]

    @cached_property
    def flows(self) -> list[Flow | None]:
        """For each row of the record."""
        return [self.intact(row) for row in range(len(self.record))]

    def intact(self, row: int) -> Flow | None:
        power_mw, study = self.record.power_mw[row], self.study
        served_mw = (power_mw @ study.in_island)[study.network.node_island]
        takes_up = self.takes_up(row) * (not study.settings.schedule.ac)
        load_mva = served_mw * self.load_shares[row]
        return self._flow(row, self.grids[row], power_mw, load_mva, takes_up)

    def after(self, row: int, outage: Outage, before: Flow | None = None) -> Flow | None:
        """With the set points kept, and the remaining sources making up the balance. A part that
        the outage cuts off loses its loads and its units."""
        if (before := before or self.flows[row]) is None:
            return None
        grid, stays = self.sites.after(outage, before.grid), self.sites.staying(outage)
        power_mw, load_mva = before.output_mva.real * stays, before.load_mva * grid.is_live
        return self._flow(row, grid, power_mw, load_mva, self.takes_up(row, stays), stays, before)

    def takes_up(self, row: int, stays: np.ndarray | float = 1.0) -> np.ndarray:
        return self.sites.takes_up(self.record.online[row] * self.record.availability[row] * stays)

    def _flow(
        self,
        row: int,
        grid: AcGrid,
        power_mw: np.ndarray,
        load_mva: np.ndarray,
        takes_up: np.ndarray,
        stays: np.ndarray | float = 1.0,
        before: Flow | None = None,
    ) -> Flow | None:
        sites, network, base = self.sites, self.study.network, self.study.network.base_mva
        low, high = (side[row] * stays for side in self.mvar_ranges)
        serves = sites.serves(takes_up, self.load_shares[row] * grid.is_live)
        given = np.array([power_mw, takes_up, low, high]) @ sites.gather
        fixed, set_points = (given[0] - load_mva) / base, self._set_points(row, high > low)
        q_min, q_max = given[2:] / base
        injections = Injections(fixed, given[1] + serves, q_min, q_max, set_points)
        solved = solve_flow(grid, injections, before.solved if before else None)
        if solved is None:
            return None
        slack_mw = solved.slack[network.node_island] * base
        mvar = sites.shared_mvar(solved.q * base, low, high)
        output_mva = power_mw + slack_mw[sites.node] * takes_up + 1j * mvar
        return Flow(grid, solved, output_mva, load_mva - slack_mw * serves)

    def _set_points(self, row: int, regulates: np.ndarray) -> np.ndarray:
        """By node. Of several units at one, the first that can hold a voltage decides."""
        by_unit = self.study.reactive.v_set_pu
        if self.record.v_pu is not None:
            by_unit = np.where(self.record.v_pu[row] > 0, self.record.v_pu[row], by_unit)
        nodes, first = np.unique(self.sites.node[regulates], return_index=True)
        set_points = np.ones(self.sites.grid.size)
        set_points[nodes] = by_unit[regulates][first]
        return set_points

    def outages_in(self, row: int) -> list[Outage]:
        """The study's outages, but for those of a source that is off in this row."""
        online, sites = self.record.online[row] > 0, self.sites
        listed = self.study.outages
        return [o for o in listed if o.branch is not None or (online & ~sites.staying(o)).any()]
