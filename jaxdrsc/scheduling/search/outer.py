"""Outer approximation: a MIP solver commits the units under the pool's cuts."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.scheduling.model.cuts import joined
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.presolve import reduce_program
from jaxdrsc.scheduling.search.relaxation import tightest_cuts
from jaxdrsc.scheduling.search.solvers import mip_solver
from jaxdrsc.scheduling.search.solvers.answer import Request

_DISPATCHED, _SEPARATED = 2, 8
_QUICK_CUTS = 15
# Just above a MIP solver's feasibility tolerance.
_PRECISION = 2e-6


class Round(NamedTuple):
    """`bound` is a cost per hour. A round has `settled` if another would find nothing new."""

    bound: float
    finished: bool
    settled: bool


def mip_round(
    search: Search, program: Program, gap: float, seconds: float, quick: bool = False
) -> Round:
    """Solve once, pool the cuts that its solutions break, and offer the best commitments."""
    problem, model, layout = search.problem, search.model, search.window.layout
    reduced = reduce_program(program)
    most_cuts = _QUICK_CUTS * len(search.window.tree) if quick else 0
    rows, least = problem.rows(problem.pool.binding(most_cuts), reduced)
    lowest = rows.minimum(0) @ reduced.program.upper + rows.maximum(0) @ reduced.program.lower
    needed = lowest < least
    tightened = reduced.program.with_rows(rows[needed], least[needed])
    start = search.incumbent and search.incumbent.x[problem.integer_places(reduced)]
    solve = mip_solver(search.options.solver)
    answer = solve(tightened, Request(gap, seconds, start, search.is_over, quick))

    settled = answer.finished
    for rank, solution in enumerate(answer.solutions[::-1][:_SEPARATED]):
        cost = (tightened.cost @ solution + tightened.offset) * layout.cost_unit
        if rank and (search.is_over() or cost >= search.cutoff):
            break
        x = model.nodes_of(reduced.expand(solution))
        if model.needs_cuts and _pool_broken_cuts(search, x) and rank == 0:
            settled = False
        if rank < _DISPATCHED:
            search.offer(x[:, layout.switches])
    return Round(answer.bound * layout.cost_unit, answer.finished, settled)


def _pool_broken_cuts(search: Search, x: np.ndarray) -> bool:
    """Says whether there were any. Each also goes to the hours before and after."""
    pool, parent = search.problem.pool, search.window.tree.parent
    cuts = tightest_cuts(search.problem, x, _PRECISION)
    broken = cuts.where(cuts.shortfall(x) > _PRECISION)
    cuts = broken.where(pool.is_shared(broken))
    row, child = np.nonzero(cuts.node[:, None] == parent)
    before = cuts._replace(node=parent[cuts.node].clip(0))
    pool.add(joined([before, cuts.where(row)._replace(node=child), broken]))
    return len(broken.node) > 0
