"""HiGHS, for MIPs and for the linear programs that gather cuts."""

import highspy
import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.program import Outcome, Program
from jaxdrsc.scheduling.search.solvers.interrupts import run_interruptibly

_STATUS = highspy.HighsModelStatus
# Every variable is bounded, so "unbounded or infeasible" is infeasible.
_INFEASIBLE = (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)


def solve(program: Program, gap: float, seconds: float, start: np.ndarray | None) -> Outcome:
    highs, integer = _loaded(program), program.integer.astype(np.int32)
    highs.changeColsIntegrality(len(integer), integer, np.ones(len(integer), dtype=np.uint8))
    highs.setOptionValue("mip_rel_gap", gap)
    highs.setOptionValue("mip_improving_solution_save", True)
    if start is not None:
        highs.setSolution(len(integer), integer, start)
    status = _run(highs, seconds)
    if status in _INFEASIBLE:
        return Outcome(True, [], np.inf)
    solutions = [np.array(saved.col_value) for saved in highs.getSavedMipSolutions()]
    info = highs.getInfo()
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        solutions.append(np.array(highs.getSolution().col_value))
    proven = status in (_STATUS.kOptimal, _STATUS.kTimeLimit) and np.isfinite(info.mip_dual_bound)
    return Outcome(
        status == _STATUS.kOptimal, solutions, info.mip_dual_bound if proven else -np.inf
    )


class WarmLp:
    """The linear relaxation, solved again from its last basis as rows and bounds change."""

    def __init__(self, program: Program) -> None:
        self._highs = _loaded(program)

    def add(self, rows: sp.csr_array, least: np.ndarray) -> None:
        _add_rows(self._highs, rows, least, np.full(len(least), np.inf))

    def bound(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(
            len(lower), np.arange(len(lower), dtype=np.int32), lower, upper
        )

    def multipliers(self) -> np.ndarray:
        """The objective's derivative in each row's active side."""
        return np.array(self._highs.getSolution().row_dual)

    def solve(self, seconds: float) -> Outcome:
        status = _run(self._highs, self._highs.getRunTime() + seconds)
        if status != _STATUS.kOptimal:
            return Outcome(status in _INFEASIBLE, [], np.inf if status in _INFEASIBLE else -np.inf)
        solution = np.array(self._highs.getSolution().col_value)
        return Outcome(True, [solution], self._highs.getObjectiveValue())


def _loaded(program: Program) -> highspy.Highs:
    highs, count = highspy.Highs(), len(program.cost)
    highs.silent()
    highs.HandleUserInterrupt = True
    highs.addVars(count, program.lower, program.upper)
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), program.cost)
    _add_rows(highs, program.matrix, program.least, program.most)
    return highs


def _add_rows(
    highs: highspy.Highs, rows: sp.csr_array, least: np.ndarray, most: np.ndarray
) -> None:
    highs.addRows(len(least), least, most, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def _run(highs: highspy.Highs, seconds: float) -> highspy.HighsModelStatus:
    def run() -> None:
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)  # its workers belong to this thread

    highs.setOptionValue("time_limit", max(seconds, 1e-3))
    run_interruptibly(run, highs.cancelSolve)
    return highs.getModelStatus()
