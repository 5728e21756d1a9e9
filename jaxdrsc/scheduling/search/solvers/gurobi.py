"""Gurobi, for those who have a licence."""

from collections.abc import Callable

import gurobipy
import numpy as np
from gurobipy import GRB

from jaxdrsc.runtime.interrupts import run_interruptibly
from jaxdrsc.runtime.usage import counted
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.solvers.answer import FAILED, INFEASIBLE, Answer, Request
from jaxdrsc.study.errors import StudyError


@counted("gurobi")
def solve(program: Program, request: Request) -> Answer:
    gap, seconds, start, stop, *_ = request
    try:
        with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
            model.Params.MIPGap, model.Params.TimeLimit = gap, max(seconds, 1e-3)
            return _solve(model, program, start, stop)
    except gurobipy.GurobiError as error:
        raise StudyError(f"Gurobi: {error}") from None


def _solve(
    model: gurobipy.Model, program: Program, start: np.ndarray | None, stop: Callable[[], bool]
) -> Answer:
    z = model.addMVar(len(program.cost), lb=program.lower, ub=program.upper, obj=program.cost)
    model.ObjCon = program.offset
    z[program.integer].setAttr("VType", GRB.INTEGER)
    if start is not None:
        z[program.integer].setAttr("Start", start)
    equal = program.least == program.most
    for sense, side, rows in (
        ("=", program.most, equal),
        ("<", program.most, ~equal & np.isfinite(program.most)),
        (">", program.least, ~equal & np.isfinite(program.least)),
    ):
        model.addMConstr(program.matrix[rows], z, sense, side[rows])
    run_interruptibly(model.optimize, model.terminate, stop)
    if model.Status == GRB.INFEASIBLE:
        return INFEASIBLE
    if model.Status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.INTERRUPTED):
        return FAILED
    solutions = [np.array(z.X)] if model.SolCount else []
    finished = model.Status == GRB.OPTIMAL
    bound = model.ObjBound if model.IsMIP else model.ObjVal if finished else -np.inf
    return Answer(finished, solutions, bound)
