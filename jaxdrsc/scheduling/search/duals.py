"""The multipliers of a dispatch's stability cuts, from which the cost's gradient follows."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.search.dispatch import FINE, Dispatch
from jaxdrsc.scheduling.search.relaxation import Problem, Relaxation, tightest_cuts

_ROUNDS, _STEP = 300, 1e-6


class Duals(NamedTuple):
    """`values` is the cost per hour of a rise of each cut's least. Its first row is for the
    dispatch itself, and the others for small opposite steps, which differ from it at a kink."""

    cuts: Cuts
    values: np.ndarray


def index_duals(problem: Problem, run: Dispatch) -> Duals | None:
    """With the commitment held. None if the LP fails."""
    relaxation = Relaxation(problem, problem.restricted(problem.program, run.held))
    relaxation.clearance = run.clearance
    precision = float(np.median(run.clearance)) / 2
    relaxation.add(tightest_cuts(problem, run.x, FINE))
    if not relaxation.solve(_ROUNDS, precision, countdown(np.inf)).converged:
        return None
    cuts, lp, rng = relaxation.cuts, relaxation.lp, np.random.default_rng(0)
    rows = relaxation.first_cut + np.flatnonzero(cuts.of_index)
    cuts, sides = cuts.where(cuts.of_index), lp.least()[rows]
    step = _STEP * (rng.choice([-1, 1], len(run.x))[cuts.node] + rng.uniform(-0.5, 0.5, len(rows)))
    values = []
    for sign in (0, 1, -1):
        lp.set_sides(rows, sides + sign * step)
        # A step that no dispatch can take has no finite slope.
        is_solved = bool(lp.solve(np.inf).solutions)
        values.append(lp.multipliers()[rows] if is_solved else np.full(len(rows), np.nan))
    found = np.array(values) * problem.window.layout.cost_unit
    binding = (found != 0).any(axis=0)
    return None if np.isnan(found[0]).any() else Duals(cuts.where(binding), found[:, binding])
