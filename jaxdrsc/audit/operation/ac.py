"""A schedule's AC power flows, against their limits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.hours import TOLERANCE_MVA, TOLERANCE_PU, Flow, Flows
from jaxdrsc.powerflow.proof import Freedom, proves_no_flow
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.study.units import column

SOLVED, NOT_FOUND, NONE_EXISTS = "solved", "not found", "none exists"
_PROOFS_S = 20.0
# A tap or a shunt is on a step if it is within this much of its ratio, or of its Mvar.
_TAP_TOLERANCE, _SHUNT_TOLERANCE_MVAR = 1e-4, 0.01
Found = Iterator[tuple[int, str, str]]


@dataclass(frozen=True, eq=False, repr=False)
class AcCheck(Flows):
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

    @property
    def island_losses_mw(self) -> np.ndarray:
        """Rows by islands, and NaN without a flow."""
        blank = np.full(self.study.network.islands, np.nan)
        return np.array([f.grid.losses_mw(f.voltage_pu) if f else blank for f in self.flows])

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

    def _has_none(self, row: int, seconds_left: Callable[[], float]) -> bool:
        """An island's slack may be as large as all units and loads together, either way."""
        if seconds_left() <= 0:
            return False
        study, sites, grid, shares = self.study, self.sites, self.grids[row], self.load_shares[row]
        base, (low, high) = study.network.base_mva, self.mvar_ranges
        power = self.record.power_mw[row] / base
        takes_up, served = (
            self.takes_up(row) * (not study.settings.schedule.ac),
            power @ study.in_island,
        )
        direction = sites.by_island(takes_up @ sites.gather + sites.serves(takes_up, shares))
        most = column(study.units, "p_max_mw").sum() / base + np.abs(power).sum()
        highest = np.where(
            (takes_up @ study.in_island > 0) | (len(served) > 1), most, served.clip(0)
        )
        freedom = Freedom(
            power @ sites.gather - sites.by_island(shares) @ served,
            sp.hstack([direction, 1j * sites.gather.T]),
            np.append(np.full(len(served), -most), low[row] / base),
            np.append(highest, high[row] / base),
        )
        ceiling = grid.voltage_limits[1]
        return proves_no_flow(grid, freedom, (0 * ceiling, ceiling), False, seconds_left())

    def breaches(self) -> Found:
        """What `schedule.ac` and `security.ac` forbid, each as a row, a constraint and a detail."""
        for row, flow in enumerate(self.flows):
            yield from self._settings(row)
            if flow is None:
                is_proven = self.flow_states[row] == NONE_EXISTS
                yield row, "AC power flow", "none exists" if is_proven else "none was found"
                continue
            yield from self._limits(row, flow)
            yield from self._stated_mvar(row, flow)
            for outage in self.outages_in(row) if self.study.settings.security.ac else ():
                after = f"after the outage of {outage.name}, "
                if outaged := self.after(row, outage):
                    yield from self._limits(row, outaged, after, 1)
                else:
                    yield row, "AC power flow", f"{after}none was found"

    def _limits(self, row: int, flow: Flow, after: str = "", most: int | None = None) -> Found:
        grid = flow.grid
        for node in flow.off_limits[:most]:
            low, high = (limit[node] for limit in grid.voltage_limits)
            at = f"{after}bus {grid.bus_of[node]} is at {abs(flow.voltage_pu[node]):.4f} p.u."
            yield row, "voltage", f"{at}, outside {low:g} to {high:g}"
        for branch in flow.overloaded[:most] if self.study.settings.schedule.line_limits else ():
            rating, name = grid.rating_mva[branch], grid.network.branch_name(branch)
            carries = f"carries {flow.loading[branch] * rating:.2f} MVA, above {rating:g}"
            yield row, "line limit", f"{after}branch {name} {carries}"

    def _settings(self, row: int) -> Found:
        if self.record.settings is None:
            return
        pairs = zip(self.study.controls.items(), self.record.settings[row].tolist(), strict=True)
        for (name, control), value in pairs:
            tolerance = _SHUNT_TOLERANCE_MVAR if control.branch is None else _TAP_TOLERANCE
            if (
                abs((nearest := control.nearest(value)) - value) > tolerance
                and value != control.now
            ):
                yield (
                    row,
                    "control",
                    f"the {name} is at {value:g}, and can be no nearer than {nearest:g}",
                )

    def _stated_mvar(self, row: int, flow: Flow) -> Found:
        if self.record.q_mvar is None:
            return
        stated, (low, high) = self.record.q_mvar[row], (side[row] for side in self.mvar_ranges)
        for i in np.flatnonzero(np.maximum(low - stated, stated - high) > TOLERANCE_MVA):
            gives = f"{self.study.units[i].name} gives {stated[i]:.2f} Mvar"
            yield row, "reactive power", f"{gives}, outside {low[i]:g} to {high[i]:g}"
        grid, gather = flow.grid, self.sites.gather
        given, needed = stated @ gather, flow.output_mva.imag @ gather
        # A set point that is rounded moves the Mvar by that much of the node's admittance.
        doubt = TOLERANCE_PU * np.abs(grid.admittance.diagonal()) * self.study.network.base_mva
        for node in np.flatnonzero(np.abs(given - needed) > TOLERANCE_MVA + doubt):
            gives = f"the units at bus {grid.bus_of[node]} give {given[node]:.2f} Mvar"
            yield row, "reactive power", f"{gives}, and the power flow needs {needed[node]:.2f}"
