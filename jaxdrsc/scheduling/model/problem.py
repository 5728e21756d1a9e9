"""The CVXPY unit commitment, built once for a shape of tree and reused for each window."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.balance import power_balance
from jaxdrsc.scheduling.model.cones import NodeCone
from jaxdrsc.scheduling.model.cost_curves import cost_curves
from jaxdrsc.scheduling.model.cover import outage_cover
from jaxdrsc.scheduling.model.cuts import Cuts, joined
from jaxdrsc.scheduling.model.decisions import Decisions, hourly_data
from jaxdrsc.scheduling.model.lines import LineLimits
from jaxdrsc.scheduling.model.links import link_flows
from jaxdrsc.scheduling.model.minimum_times import minimum_times
from jaxdrsc.scheduling.model.needs import strength_needs
from jaxdrsc.scheduling.model.output import output_limits
from jaxdrsc.scheduling.model.own_constraints import OwnModel
from jaxdrsc.scheduling.model.program import Program, linear_part
from jaxdrsc.scheduling.model.ramps import ramp_limits
from jaxdrsc.scheduling.model.reserve import spinning_reserve
from jaxdrsc.scheduling.model.rules import rule_cuts, rules_in_force
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.start_costs import warm_start_costs
from jaxdrsc.scheduling.model.start_limits import start_and_stop_limits
from jaxdrsc.scheduling.model.startup_time import shared_starts
from jaxdrsc.scheduling.model.storage import storage_levels
from jaxdrsc.scheduling.model.window import Window

Family = Callable[[Decisions], list[cp.Constraint]]
FAMILIES: tuple[Family, ...] = (
    power_balance,
    minimum_times,
    shared_starts,
    output_limits,
    start_and_stop_limits,
    ramp_limits,
    cost_curves,
    warm_start_costs,
    storage_levels,
    link_flows,
    spinning_reserve,
    outage_cover,
    strength_needs,
)


class Model:
    """Statuses are continuous here. `program` marks them as integers for the MIP solver.

    With `reused`, the hourly data are parameters, so that CVXPY compiles the model only once.
    """

    def __init__(
        self,
        window: Window,
        stability: Stability,
        reused: bool = False,
        families: Iterable[Family] = FAMILIES,
    ) -> None:
        reused = reused and not window.layout.study.own_constraints  # their rows vary by window
        self.layout, self.stability, self.reused = window.layout, stability, reused
        self.lines, self.rules = LineLimits(window.layout), rules_in_force(window.layout)
        self.x = cp.Variable(window.bounds[0].shape)
        self._data: dict[str, Any] = hourly_data(window)
        if reused:
            self._data = {name: cp.Parameter(a.shape, value=a) for name, a in self._data.items()}
        d = Decisions(window.layout, window.tree, self.x, self._data)
        bounded = np.s_[:, : self.layout.width - len(self.layout["cones"])]
        lower, upper = d.data["lower"][bounded], d.data["upper"][bounded]
        constraints = [self.x[bounded] >= lower, self.x[bounded] <= upper]
        for family in families:
            constraints += family(d)
        constraints += stability.constraints(d)
        own = OwnModel(window.layout, window.tree, self.x, window.state.past)
        constraints += own.constraints
        self.own_cones = own.cones
        self.problem = cp.Problem(cp.Minimize(d.objective), constraints)
        self.switches = np.hstack([self.places("online"), self.places("charging")])

    def places(self, name: str) -> np.ndarray:
        """Where a block's decisions stand in `program`, with a row for each node."""
        return np.arange(self.x.size).reshape(self.x.shape, order="F")[1:, self.layout[name]]

    @property
    def needs_cuts(self) -> bool:
        """Whether `program` leaves anything out."""
        others = self.lines.is_active or bool(self.rules) or bool(self.own_cones)
        return self.stability.needs_cuts or others

    def cuts(
        self, x: np.ndarray, hours: np.ndarray, precision: float, thorough: bool = False
    ) -> Cuts:
        """Of stability and all others, whether `x` breaks them or only comes near."""
        stability = self.stability.in_hours(hours).cuts(self.layout, x, precision, thorough)
        return joined([stability, self.other_cuts(x, hours, precision)])

    def other_cuts(self, x: np.ndarray, hours: np.ndarray, precision: float) -> Cuts:
        """Of the lines, the rules and a user's cones."""
        cones = self.own_cones.cuts(x, precision / 10)
        return joined([self.lines.cuts(x, hours), *rule_cuts(self.rules, x, precision), *cones])

    def other_cones(self) -> list[NodeCone]:
        """A user's cones, which `program` leaves out."""
        return self.own_cones.whole()

    def load(self, window: Window) -> None:
        if self.reused:
            for name, array in hourly_data(window).items():
                self._data[name].value = array

    def program(self) -> Program:
        data, _, _ = self.problem.get_problem_data(cp.CLARABEL, canon_backend="SCIPY")
        return linear_part(data, self.switches.ravel())

    def nodes_of(self, solution: np.ndarray) -> np.ndarray:
        """The nodes' rows of the decision matrix, from a solution of `program`."""
        return solution[: self.x.size].reshape(self.x.shape, order="F")[1:]
