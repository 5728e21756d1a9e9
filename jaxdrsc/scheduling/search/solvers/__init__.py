"""The MIP solvers. Each file has solve(program, gap, seconds, start) -> Outcome."""

import importlib
import importlib.util
from collections.abc import Callable

import numpy as np

from jaxdrsc.scheduling.model.program import Outcome, Program
from jaxdrsc.study.errors import StudyError, expected

Solve = Callable[[Program, float, float, np.ndarray | None], Outcome]
PACKAGES = {"highs": "highspy", "scip": "pyscipopt", "gurobi": "gurobipy"}


def mip_solver(name: str) -> Solve:
    if name not in PACKAGES:
        raise StudyError(f"solver '{name}' is unknown; {expected(name, PACKAGES)}")
    if importlib.util.find_spec(PACKAGES[name]) is None:
        raise StudyError(f"solver '{name}' needs the package {PACKAGES[name]}; install it")
    return importlib.import_module(f"{__name__}.{name}").solve
