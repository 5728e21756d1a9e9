"""Output and reserve around starts and stops, in Knueven, Ostrowski and Watson's tight form."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.minimum_times import has_outages
from jaxdrsc.study.units import column


def start_and_stop_limits(d: Decisions) -> list[cp.Constraint]:
    """Each row is for a node and one of its children, whose stop is the next."""
    f, units = d.layout.flexibility, d.layout.limited
    if not len(units):
        return []
    most, start, stop, up = f.most[units], f.start[units], f.stop[units], f.up[units]
    interruptible, min_up_h = has_outages(d, units), sure_hours_up(d, units)
    brief, rows = min_up_h < 2, d.tree.links[0]
    room = d.times(most, d.now("online", units)) - d.with_reserve(units)[1:]
    starts, next_stop = d.event("start", units), d.next(d.event("stop", units))

    # A unit that started `lag` hours ago is still climbing, and is too young to stop next.
    climbing = d.times(most - start, starts)
    for lag in range(1, min(int(min_up_h.max()) - 1, d.tree.depth[-1] + 1)):
        if (withheld := (most - start - lag * up).clip(0) * (lag <= min_up_h - 2)).any():
            climbing += d.times(withheld, d.tree.lagged(lag) @ starts)
    leaving = np.where(brief, (start - stop).clip(0) * ~interruptible, most - stop)
    constraints = [(room - climbing)[rows] >= d.times(leaving, next_stop)]

    tripped = d.times(most * interruptible, 1 - d.most("online", units))
    if len(among := np.flatnonzero(brief & (stop < most))):
        withheld = d.times((stop - start).clip(0) * ~interruptible, starts)
        slack = (room - withheld)[rows] - d.times(most - stop, next_stop) + d.next(tripped)
        constraints.append(slack[:, among] >= 0)
    before = cp.multiply(most, d.x[0, d.layout["online"][units]]) - d.with_reserve(units)[0]
    return [
        *constraints,
        before + tripped[0] >= cp.multiply(most - stop, d.event("stop", units)[0]),
    ]


def sure_hours_up(d: Decisions, units: np.ndarray) -> np.ndarray:
    """The minimum up time, or 1 where an outage can cut it short."""
    return np.where(has_outages(d, units), 1, column(d.layout.study.sources, "min_up_h")[units])
