"""Ramp limits, with max(ramp, p_min) in the hour of a start and the hour before a stop.

An outage stops a unit from any output.
"""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.minimum_times import has_outages


def ramp_limits(d: Decisions) -> list[cp.Constraint]:
    ramp, most = (d.of_sources(name, d.layout.slow)[0] for name in ("ramp_mw_per_h", "p_max_mw"))
    among = np.flatnonzero(ramp < most)
    if not len(among):
        return []
    units = d.layout.slow[among]
    ramp, least = d.of_sources("ramp_mw_per_h", units), d.of_sources("p_min_mw", units)
    start, stop, jump = d.now("start", among), d.now("stop", among), np.maximum(ramp, least)
    running = cp.multiply(ramp, d.now("online", units) - start)
    rise = d.now("power", units) - d.before("power", units)
    # Implied for whole statuses, the last two tighten the relaxation.
    most = d.of_sources("p_max_mw", units)
    withheld = most - jump
    tripped = cp.multiply(most, 1 - d.most("online", units)) if has_outages(d, units).any() else 0
    return [
        rise <= running + cp.multiply(jump, start) - cp.multiply(least, stop),
        -rise <= running + cp.multiply(jump, stop) - cp.multiply(least, start) + tripped,
        d.now("power", units)
        <= cp.multiply(most, d.now("online", units)) - cp.multiply(withheld, start),
        d.before("power", units)
        <= cp.multiply(most, d.before("online", units)) - cp.multiply(withheld, stop) + tripped,
    ]
