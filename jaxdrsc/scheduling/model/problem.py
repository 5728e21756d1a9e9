"""The CVXPY unit commitment, built once for a shape of tree and reused for each window."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.balance import power_balance
from jaxdrsc.scheduling.model.decisions import Decisions, hourly_data
from jaxdrsc.scheduling.model.lines import LineLimits
from jaxdrsc.scheduling.model.minimum_times import minimum_times
from jaxdrsc.scheduling.model.output import output_limits
from jaxdrsc.scheduling.model.program import Program, linear_part
from jaxdrsc.scheduling.model.ramps import ramp_limits
from jaxdrsc.scheduling.model.reserve import spinning_reserve
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.startup_time import shared_starts
from jaxdrsc.scheduling.model.window import Window

Family = Callable[[Decisions], list[cp.Constraint]]
COMMITMENT_FAMILIES: tuple[Family, ...] = (minimum_times, shared_starts)
DISPATCH_FAMILIES: tuple[Family, ...] = (output_limits, ramp_limits, spinning_reserve)


class Model:
    """Statuses are continuous here. `program` marks them as integers for the MIP solver.

    With `reused`, the hourly data are parameters, so that CVXPY compiles the model only once.
    """

    def __init__(self, window: Window, stability: Stability, reused: bool = False) -> None:
        self.layout, self.stability, self.reused = window.layout, stability, reused
        self.lines = LineLimits(window.layout)
        self.x = cp.Variable(window.bounds[0].shape)
        self._data: dict[str, Any] = hourly_data(window)
        if reused:
            self._data = {name: cp.Parameter(a.shape, value=a) for name, a in self._data.items()}
        d = Decisions(window.layout, window.tree, self.x, self._data)
        constraints = [self.x >= d.data["lower"], self.x <= d.data["upper"], power_balance(d)]
        for family in (*COMMITMENT_FAMILIES, *DISPATCH_FAMILIES):
            constraints += family(d)
        constraints += stability.constraints(d, stability.limit)
        self.problem = cp.Problem(cp.Minimize(d.cost_per_h), constraints)
        self.statuses = np.arange(self.x.size).reshape(self.x.shape, order="F")[
            1:, self.layout["online"]
        ]

    def load(self, window: Window) -> None:
        if self.reused:
            for name, array in hourly_data(window).items():
                self._data[name].value = array

    def relax(self, seconds: float) -> tuple[float, np.ndarray] | None:
        """The cost and the nodes' decisions with fractional statuses allowed."""
        solved = solve_conic(self.problem, time_limit=seconds) == cp.OPTIMAL
        return (float(self.problem.value), self.x.value[1:]) if solved else None

    def program(self) -> Program:
        data, _, _ = self.problem.get_problem_data(cp.CLARABEL, canon_backend="SCIPY")
        return linear_part(data, self.statuses.ravel())

    def nodes_of(self, solution: np.ndarray) -> np.ndarray:
        """The nodes' rows of the decision matrix, from a solution of `program`."""
        return solution[: self.x.size].reshape(self.x.shape, order="F")[1:]


def solve_conic(problem: cp.Problem, **settings: float) -> str:
    """Clarabel's verdict as a CVXPY status, with no warning and no exception."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(cp.CLARABEL, canon_backend="SCIPY", warm_start=False, **settings)
        except cp.SolverError:
            return cp.SOLVER_ERROR
    return problem.status
