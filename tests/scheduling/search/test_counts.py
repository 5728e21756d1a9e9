"""Small programs of like machines, against SciPy's `milp` on the plain formulation."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import milp

from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.counts import Counted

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
