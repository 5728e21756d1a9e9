import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.presolve import reduce_program


def optimum(program):
    rows = LinearConstraint(program.matrix, program.least, program.most)
    whole = np.isin(np.arange(len(program.cost)), program.integer)
    found = milp(
        program.cost,
        constraints=rows,
        integrality=whole,
        bounds=Bounds(program.lower, program.upper),
    )
    return (found.fun + program.offset, found.x) if found.success else (np.inf, None)


def test_a_reduced_program_has_the_same_optimum():
    rng, feasible, dropped = np.random.default_rng(0), 0, 0
    for _ in range(150):
        matrix = sp.csr_array(rng.integers(-2, 3, (7, 9)) * (rng.random((7, 9)) < 0.3) * 1.0)
        point, fixed = rng.integers(0, 2, 9), rng.random(9) < 0.4
        most = matrix @ point + rng.choice([-1, 0, 0.5, 1], 7, p=[0.05, 0.45, 0.25, 0.25])
        least = np.where(rng.random(7) < 0.2, most, -np.inf)
        bounds = point * fixed * 1.0, np.where(fixed, point, 1.0)
        program = Program(rng.normal(size=9), matrix, least, most, *bounds, np.arange(4))
        reduced = reduce_program(program)
        cost, solution = optimum(reduced.program)
        assert cost == pytest.approx(optimum(program)[0], abs=1e-5)
        if solution is not None:
            assert (matrix @ reduced.expand(solution) <= most + 1e-5).all()
            feasible, dropped = feasible + 1, dropped + 9 - fixed.sum() - len(solution)
    assert 30 < feasible < 150
    assert dropped > 30
