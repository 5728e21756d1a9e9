"""The MIP solvers. Each file has solve(program, request) -> Answer."""

import importlib
import importlib.util
from collections.abc import Callable

from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.solvers.answer import Answer, Request
from jaxdrsc.study.errors import StudyError, expected

Solve = Callable[[Program, Request], Answer]
PACKAGES = {"highs": "highspy", "scip": "pyscipopt", "gurobi": "gurobipy"}


def mip_solver(name: str) -> Solve:
    if name not in PACKAGES:
        raise StudyError(f"solver '{name}' is unknown; {expected(name, PACKAGES)}")
    if importlib.util.find_spec(PACKAGES[name]) is None:
        raise StudyError(f"solver '{name}' needs the package {PACKAGES[name]}; install it")
    return importlib.import_module(f"{__name__}.{name}").solve
