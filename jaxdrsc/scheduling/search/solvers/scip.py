"""SCIP."""

import numpy as np
import pyscipopt

from jaxdrsc.runtime.interrupts import run_interruptibly
from jaxdrsc.runtime.usage import counted
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.solvers.answer import FAILED, INFEASIBLE, Answer, Request

_KEPT = 10


@counted("scip")
def solve(program: Program, request: Request) -> Answer:
    gap, seconds, start, stop, *_ = request
    if (program.lower > program.upper).any():
        return INFEASIBLE
    model = pyscipopt.Model()
    model.hideOutput()
    kinds = np.where(np.isin(np.arange(len(program.cost)), program.integer), "I", "C")
    columns = zip(kinds, program.lower, program.upper, program.cost, strict=True)
    variables = [model.addVar(vtype=str(k), lb=low, ub=high, obj=c) for k, low, high, c in columns]
    model.addObjoffset(program.offset)
    matrix = program.matrix
    for row, sides in enumerate(zip(program.least, program.most, strict=True)):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
        total = pyscipopt.quicksum(weight * variables[i] for weight, i in terms)
        model.addCons(pyscipopt.ExprCons(total, *(s if np.isfinite(s) else None for s in sides)))
    if start is not None:
        partial = model.createPartialSol()
        for i, value in zip(program.integer, start, strict=True):
            model.setSolVal(partial, variables[i], value)
        model.addSol(partial)
    model.setParams(
        {
            "limits/gap": min(gap, 1e9),
            "limits/time": float(np.clip(seconds, 1e-3, 1e9)),
            "misc/catchctrlc": False,
            "heuristics/completesol/maxunknownrate": 1.0,
        }
    )
    run_interruptibly(model.optimizeNogil, model.interruptSolve, stop)
    if model.getStatus() == "infeasible":
        return INFEASIBLE
    if model.getStatus() not in ("optimal", "gaplimit", "timelimit", "userinterrupt"):
        return FAILED
    found = reversed(model.getSols()[:_KEPT])
    solutions = [np.array([solution[variable] for variable in variables]) for solution in found]
    bound = -np.inf if model.isInfinity(-model.getDualbound()) else model.getDualbound()
    return Answer(model.getStatus() in ("optimal", "gaplimit"), solutions, bound)
