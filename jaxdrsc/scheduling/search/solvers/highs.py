"""HiGHS, for MIPs and for the linear programs that gather cuts."""

import time
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from jaxdrsc.runtime.interrupts import run_interruptibly
from jaxdrsc.runtime.usage import counted
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.solvers.answer import FAILED, INFEASIBLE, Answer, Exchange, Request

_STATUS = highspy.HighsModelStatus
_STOPPED = (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kInterrupt)
_DEVEX = 1
_SLICE_S = 1.0
_QUICK = {
    "parallel": "off",
    "threads": 1,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
}
# On a large problem a partner searches these neighbourhoods, so HiGHS can work on the bound.
_MANY_INTEGERS = 1000
_PARTNERED = {
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}


@counted("highs")
def solve(program: Program, request: Request) -> Answer:
    highs, integer = _loaded(program), program.integer.astype(np.int32)
    highs.changeColsIntegrality(len(integer), integer, np.ones(len(integer), dtype=np.uint8))
    highs.setOptionValue("mip_rel_gap", request.gap)
    highs.setOptionValue("mip_improving_solution_save", True)
    highs.setOptionValue("time_limit", max(request.seconds, 1e-3))
    for name, value in _QUICK.items() if request.quick else ():
        highs.setOptionValue(name, value)
    if request.start is not None:
        highs.setSolution(len(integer), integer, request.start)
    if request.exchange:
        _subscribe(highs, request.exchange)
        highs.setOptionValue("mip_allow_cut_separation_at_nodes", not request.quick)
        is_partnered = request.quick or len(integer) > _MANY_INTEGERS
        for name, value in _PARTNERED.items() if is_partnered else ():
            highs.setOptionValue(name, value)

    _run_aside(highs, request.stop)
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == _STATUS.kInfeasible:
        return INFEASIBLE
    solutions = [np.array(saved.col_value) for saved in highs.getSavedMipSolutions()]
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        solutions.append(np.array(highs.getSolution().col_value))
    finished, bound = status == _STATUS.kOptimal, info.mip_dual_bound
    if not len(integer):  # HiGHS then solves an LP, and leaves its MIP bound at 0
        bound = info.objective_function_value if finished else -np.inf
    is_valid = status in _STOPPED and np.isfinite(bound)
    return Answer(finished, solutions, bound if is_valid else -np.inf)


def _subscribe(highs: highspy.Highs, exchange: Exchange) -> None:
    def tell_solution(event: Any) -> None:
        exchange.found.append(np.array(event.data_out.mip_solution))

    def tell_bound(event: Any) -> None:
        exchange.bound = event.data_out.mip_dual_bound

    def take_solution(event: Any) -> None:
        if exchange.offered:
            event.data_in.setSolution(exchange.offered.pop())
            exchange.offered.clear()

    highs.cbMipImprovingSolution.subscribe(tell_solution)
    highs.cbMipInterrupt.subscribe(tell_bound)
    highs.cbMipUserSolution.subscribe(take_solution)


class WarmLp:
    """A linear program, solved again from its last basis as rows and bounds change."""

    def __init__(self, program: Program, presolve: bool = False) -> None:
        """`presolve` is for the first solve of a large one."""
        self._highs, self._presolve = _loaded(program), presolve
        # Steepest-edge weights would be computed afresh after every round of cuts.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        self._highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        self._highs.setOptionValue("presolve", "off")

    def add(self, rows: sp.csr_array, least: np.ndarray) -> None:
        _add_rows(self._highs, rows, least, np.full(len(least), np.inf))

    def drop(self, rows: np.ndarray) -> None:
        self._highs.deleteRows(len(rows), rows.astype(np.int32))

    def bound(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_cost(self, cost: np.ndarray) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def least(self) -> np.ndarray:
        return np.array(self._highs.getLp().row_lower_)

    def set_sides(
        self, rows: np.ndarray, least: np.ndarray, most: np.ndarray | float = np.inf
    ) -> None:
        for row, low, high in np.broadcast(rows, least, most):
            self._highs.changeRowBounds(int(row), low, high)

    def multipliers(self) -> np.ndarray:
        """The objective's derivative in each row's active side."""
        return np.array(self._highs.getSolution().row_dual)

    def reduced_costs(self) -> np.ndarray:
        return np.array(self._highs.getSolution().col_dual)

    def basic_rows(self) -> np.ndarray:
        basic, rows = self._highs.getBasicVariables()[1], np.zeros(self._highs.getNumRow(), bool)
        rows[-1 - basic[basic < 0]] = True
        return rows

    @counted("highs")
    def solve(self, seconds: float) -> Answer:
        """A solve that breaks down is tried once more from no basis."""
        deadline = time.monotonic() + seconds
        if (status := self._run(deadline)) not in (*_STOPPED, _STATUS.kInfeasible):
            self._highs.clearSolver()
            status = self._run(deadline)
        if status != _STATUS.kOptimal:
            return INFEASIBLE if status == _STATUS.kInfeasible else FAILED
        solution = np.array(self._highs.getSolution().col_value)
        return Answer(True, [solution], self._highs.getObjectiveValue())

    def _run(self, deadline: float) -> highspy.HighsModelStatus:
        """In slices, between which Python sees a Ctrl-C."""
        highs = self._highs
        if self._presolve:
            self._presolve = False
            highs.setOptionValue("presolve", "on")
            highs.setOptionValue("time_limit", max(deadline - time.monotonic(), 0.05))
            _run_aside(highs, lambda: False)
            highs.setOptionValue("presolve", "off")
            return highs.getModelStatus()
        while True:
            left = deadline - time.monotonic()
            highs.setOptionValue("time_limit", highs.getRunTime() + min(max(left, 0.05), _SLICE_S))
            highs.run()
            if highs.getModelStatus() != _STATUS.kTimeLimit or left <= _SLICE_S:
                return highs.getModelStatus()


def _run_aside(highs: highspy.Highs, stop: Callable[[], bool]) -> None:
    def run() -> None:
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)  # its workers belong to this thread

    highs.HandleUserInterrupt = True
    run_interruptibly(run, highs.cancelSolve, stop)
    highs.HandleUserInterrupt = False


def _loaded(program: Program) -> highspy.Highs:
    highs, count = highspy.Highs(), len(program.cost)
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.addVars(count, program.lower, program.upper)
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), program.cost)
    highs.changeObjectiveOffset(program.offset)
    _add_rows(highs, program.matrix, program.least, program.most)
    return highs


def _add_rows(
    highs: highspy.Highs, rows: sp.csr_array, least: np.ndarray, most: np.ndarray
) -> None:
    highs.addRows(len(least), least, most, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
