"""p_min·u ≤ power, and power + reserve ≤ p_max·profile·u."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions


def output_limits(d: Decisions) -> list[cp.Constraint]:
    constraints = [d.now("power") >= d.times(d.layout.flexibility.least, d.now("online"))]
    # The start and stop limits imply the upper one of a unit without a profile.
    needed = np.array([bool(unit.profile) for unit in d.layout.study.sources])
    needed[np.setdiff1d(np.arange(len(needed)), d.layout.limited)] = True
    if len(units := np.flatnonzero(needed)):
        most = cp.multiply(d.most("power", units), d.now("online", units))
        constraints.append(d.with_reserve(units)[1:] <= most)
    return constraints
