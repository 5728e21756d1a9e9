import importlib.util
import threading

import numpy as np
import pytest
import scipy.sparse as sp

from jaxdrsc.runtime.interrupts import run_interruptibly
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.solvers import PACKAGES, mip_solver
from jaxdrsc.scheduling.search.solvers.answer import Request

SOLVERS = [name for name, package in PACKAGES.items() if importlib.util.find_spec(package)]


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("offset", [-7.0, 7.0])
def test_the_bound_of_a_program_with_no_integer_left(name, offset):
    rows, ones = sp.csr_array([[1.0, 1.0]]), np.ones(2)
    program = Program(
        np.array([2.0, 3.0]),
        rows,
        np.array([1.5]),
        np.array([np.inf]),
        0 * ones,
        ones,
        np.zeros(0, dtype=int),
        offset,
    )
    outcome = mip_solver(name)(program, Request(0.0, 10.0, None, lambda: False))
    assert (outcome.finished, outcome.bound) == (True, pytest.approx(3.5 + offset))


def test_a_stop_that_comes_before_the_solver_starts_is_not_lost():
    cancelled, outcomes = threading.Event(), []

    def solve():
        cancelled.wait()
        cancelled.clear()  # as SCIP and Gurobi do when they begin
        outcomes.append(cancelled.wait(30))

    run_interruptibly(solve, cancelled.set, lambda: True)
    assert outcomes == [True]
