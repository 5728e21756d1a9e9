"""Small programs of like machines, against SciPy's `milp` on the plain formulation."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import milp

from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.counts import Counted
from jaxdrsc.scheduling.search.symmetry import fold

SIZES = np.repeat([50.0, 80.0, 130.0], [4, 3, 1])
CLASSES = np.unique(SIZES, return_inverse=True)[1]


def one_hour(seed, spread):
    """The statuses, and then the outputs. Without a `spread`, machines of one size are alike."""
    rng, eye, none = np.random.default_rng(seed), np.eye(8), np.zeros(8)
    cost = rng.uniform([[200], [10]], [[900], [30]], (2, 3))[:, CLASSES]
    cost = cost.ravel() * (1 + spread * rng.random(16))
    load = rng.uniform(150, 450)
    rows = [[-SIZES * eye, eye], [SIZES * eye / 2, -eye], [none, none + 1], [SIZES, none]]
    least = np.append(np.full(16, -np.inf), [load, 1.1 * load])
    most = np.append(np.zeros(16), [load, np.inf])
    upper = np.append(np.ones(8), SIZES)
    return Program(cost, sp.csr_array(np.block(rows)), least, most, 0 * upper, upper, np.arange(8))


def optimum(program):
    return milp(
        program.cost,
        integrality=np.isin(np.arange(len(program.cost)), program.integer),
        bounds=(program.lower, program.upper),
        constraints=(program.matrix, program.least, program.most),
        options={"mip_rel_gap": 0},
    )


@pytest.mark.parametrize("seed", range(6))
def test_folding_keeps_the_optimum(seed):
    program = replace(one_hour(seed, 0.0), integer=np.array([0, 7]))
    folded = fold(program).program
    assert len(folded.cost) == 8
    assert optimum(folded).fun == pytest.approx(optimum(program).fun, rel=1e-7)


def test_columns_that_differ_in_one_entry_are_not_folded():
    program = replace(one_hour(0, 0.0), integer=np.array([7]))
    uneven = program.with_rows(np.eye(1, 16, 8) + 2 * np.eye(1, 16, 9), 100.0)
    assert [len(fold(one).program.cost) for one in (program, uneven)] == [6, 10]


@pytest.mark.parametrize("spread", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(6))
def test_counts_bound_the_optimum_and_admit_its_solution(seed, spread):
    program = one_hour(seed, spread)
    counted, best = Counted(program, CLASSES), optimum(program)
    relaxed, chosen = optimum(counted.program), counted.from_original(best.x)
    assert optimum(replace(program, integer=np.zeros(0, int))).fun < relaxed.fun <= best.fun + 1e-4
    assert optimum(counted.with_counts_of(relaxed.x)).fun >= best.fun - 1e-4
    assert spread or relaxed.fun == pytest.approx(best.fun)
    rows = counted.program.matrix @ chosen
    assert (rows >= counted.program.least - 1e-5).all()
    assert (rows <= counted.program.most + 1e-5).all()
    assert counted.program.cost @ chosen == pytest.approx(best.fun)
