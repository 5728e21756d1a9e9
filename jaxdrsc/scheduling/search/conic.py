"""Clarabel on the cones: the relaxation at the root, and the last dispatch of the commitment."""

import warnings
from collections.abc import Callable
from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.runtime.usage import counted
from jaxdrsc.scheduling.model.cones import NodeCone
from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.dispatch import FINE, Dispatch, curtailed
from jaxdrsc.scheduling.search.presolve import Reduced, reduce_program
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxed

# A coefficient below this share of the largest in its cone is the regression's round-off.
_ROUND_OFF = 1e-11
# Clarabel's objective may be this far above the least.
_OBJECTIVE_ERROR = 1e-7
# A dispatch must be far more precise than its clearance.
_PRECISE = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
# An interior point never reaches a bound, so each w may then rise by this much.
_INSIDE = 2e-9
# Clarabel's dispatch replaces the LP's unless it is dearer by more than this fraction.
_AS_CHEAP = 3e-7
# A cut with more room than this at the LP's dispatch is left out of Clarabel's.
_FAR = 0.02
# Fitting the pieces for a dispatch may take this share of its time, and no longer than this.
_FITTING_SHARE = 0.4
_MOST_FITTING_S = 8.0


def cones_near(
    problem: Problem, x: np.ndarray, seconds_left: Callable[[], float], clearance: float = 0.0
) -> list[NodeCone]:
    """Those of stability that matter near `x`, and all of the user's own."""
    stability = problem.stability.cones(problem.window.layout, x, seconds_left)
    return [*(cone.raised(clearance) for cone in stability), *problem.model.other_cones()]


def solve_cones(
    problem: Problem,
    program: Program,
    cones: list[NodeCone],
    cuts: Cuts,
    seconds: float,
    **tolerances: float,
) -> Relaxed:
    """The program with these cones and cuts, and fractional statuses. A bound needs Clarabel to be
    sure of its optimum, and it is never taken as a proof of infeasibility."""
    reduced = reduce_program(program)
    small = reduced.program.with_rows(*problem.rows(cuts, reduced))
    if (small.lower > small.upper).any():
        return Relaxed(-np.inf)
    z = cp.Variable(len(small.cost), bounds=[small.lower, small.upper])
    is_equation = small.least == small.most
    above, below = (np.isfinite(side) & ~is_equation for side in (small.least, small.most))
    rows = sp.vstack([-small.matrix[above], small.matrix[below]])
    sides = np.append(-small.least[above], small.most[below])
    constraints = _constraints([_reduced(problem, cone, reduced) for cone in cones], z)
    if len(sides):
        constraints.append(rows @ z <= sides)
    if is_equation.any():
        constraints.append(small.matrix[is_equation] @ z == small.least[is_equation])
    posed = cp.Problem(cp.Minimize(small.cost @ z), constraints)
    with warnings.catch_warnings(), counted("clarabel"):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            limit = float(np.clip(seconds, 1e-3, 1e6))
            posed.solve(cp.CLARABEL, canon_backend="SCIPY", time_limit=limit, **tolerances)
        except cp.SolverError:
            return Relaxed(-np.inf)
    if posed.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return Relaxed(-np.inf)
    x = problem.model.nodes_of(reduced.expand(z.value))
    if posed.status != cp.OPTIMAL:
        return Relaxed(-np.inf, x)
    size = max(abs(posed.value), abs(posed.value + small.offset), 1.0)
    bound = posed.value + small.offset - _OBJECTIVE_ERROR * size
    return Relaxed(bound * problem.window.layout.cost_unit, x, converged=True)


def last_dispatch(problem: Problem, run: Dispatch, seconds_left: Callable[[], float]) -> Dispatch:
    """The plants' outputs come from Clarabel, and an LP then puts the other units on their bounds.

    The result is proven as any dispatch is. If that fails, or it costs more, `run` stands.
    """
    layout = problem.window.layout
    for_fitting = countdown(min(_FITTING_SHARE * seconds_left(), _MOST_FITTING_S))
    with one_blas_thread():
        cones = cones_near(problem, run.x, for_fitting, FINE)
        if all(len(cone.offset) == 1 for cone in cones) or seconds_left() <= 0:
            return run
        cuts, commitment = problem.pool.binding(), run.x[:, layout.switches].round()
        cuts = cuts.where(cuts.shortfall(run.x) > -_FAR)
        cuts = cuts._replace(least=cuts.least + FINE * cuts.of_index)
        held = problem.restricted(problem.program, commitment)
        x = solve_cones(problem, held, cones, cuts, seconds_left(), **_PRECISE).x
        if x is None:
            return run
        x[:, layout["wind"]] += _INSIDE
        found = curtailed(problem, x, commitment, run.clearance)
    if found is None or found.cost_per_h > run.cost_per_h + _AS_CHEAP * abs(run.cost_per_h):
        return run
    return found._replace(held=run.held)


def _reduced(problem: Problem, cone: NodeCone, reduced: Reduced) -> tuple[sp.csr_array, np.ndarray]:
    """Over the reduced program. The rows under the norm that it settles become one."""
    entries, nodes = cone.weights.tocoo(), len(problem.window.tree)
    kept = np.abs(entries.data) > _ROUND_OFF * np.abs(entries.data).max(initial=0.0)
    places = entries.row[kept], entries.col[kept] * (nodes + 1) + cone.node + 1
    matrix = sp.csr_array((entries.data[kept], places), (len(cone.offset), len(reduced.settled)))
    matrix, offset = matrix[:, reduced.columns], cone.offset + matrix @ reduced.settled
    moves = np.diff(matrix.indptr) > 0
    moves[0] = True
    matrix = sp.vstack([matrix[moves], sp.csr_array((1, matrix.shape[1]))], format="csr")
    return matrix, np.append(offset[moves], np.linalg.norm(offset[~moves]))


def _constraints(
    cones: list[tuple[sp.csr_array, np.ndarray]], z: cp.Variable
) -> list[cp.Constraint]:
    """Cones of one size make one constraint, which CVXPY compiles far faster than many."""
    constraints: list[cp.Constraint] = []
    for size, group in groupby(sorted(cones, key=lambda c: len(c[1])), lambda c: len(c[1])):
        matrices, offsets = zip(*group, strict=True)
        y = cp.reshape(sp.vstack(matrices) @ z + np.concatenate(offsets), (-1, size), order="C")
        constraints.append(cp.SOC(y[:, 0], y[:, 1:], axis=1))
    return constraints
