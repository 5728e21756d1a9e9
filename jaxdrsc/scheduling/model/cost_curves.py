"""Convex costs: the output above each kink of a curve costs extra."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.start_limits import sure_hours_up


def cost_curves(d: Decisions) -> list[cp.Constraint]:
    """above ≥ P − kink·u, and more where a start or a stop keeps the unit below the kink."""
    (units, mw, _), f = d.layout.kinks, d.layout.flexibility
    if not len(units):
        return []
    slack = d.now("above") - d.now("power", units) + d.times(mw, d.now("online", units))
    is_limited, constraints = np.isin(units, d.layout.limited), []
    if not is_limited.all():
        constraints.append(slack[:, np.flatnonzero(~is_limited)] >= 0)
    if len(among := np.flatnonzero(is_limited)):
        units, mw = units[among], mw[among]
        starting = d.times((mw - f.start[units]).clip(0), d.event("start", units))
        below = (mw - f.last[units]).clip(0) * (sure_hours_up(d, units) > 1)
        stopping = d.times(below, d.next(d.event("stop", units)))
        constraints.append((slack[:, among] - starting)[d.tree.links[0]] >= stopping)
    return constraints
