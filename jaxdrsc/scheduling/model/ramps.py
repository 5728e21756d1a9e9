"""Ramp limits, with max(ramp, p_min) in the hour of a start and the hour before a stop."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions


def ramp_limits(d: Decisions) -> list[cp.Constraint]:
    among = np.flatnonzero(~np.isnan(d.of_sources("ramp_mw_per_h", d.layout.slow)[0]))
    if not len(among):
        return []
    units = d.layout.slow[among]
    ramp, least = d.of_sources("ramp_mw_per_h", units), d.of_sources("p_min_mw", units)
    start, stop, jump = d.now("start", among), d.now("stop", among), np.maximum(ramp, least)
    running = cp.multiply(ramp, d.now("online", units) - start)
    rise = d.now("power", units) - d.before("power", units)
    return [
        rise <= running + cp.multiply(jump, start) - cp.multiply(least, stop),
        -rise <= running + cp.multiply(jump, stop) - cp.multiply(least, start),
    ]
