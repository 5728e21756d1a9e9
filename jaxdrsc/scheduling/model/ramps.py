"""Ramp limits on the output above the minimum. An outage stops a unit from any output."""

from typing import Any

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.minimum_times import has_outages


def ramp_limits(d: Decisions) -> list[cp.Constraint]:
    f, constraints = d.layout.flexibility, []
    if len(units := np.flatnonzero(f.up < f.most - f.least)):
        start, stop = d.event("start", units), d.event("stop", units)
        running = d.now("online", units) - start
        constraints.append(
            d.with_reserve(units)[1:] - d.before("power", units)
            <= d.times(f.up[units], running)
            + d.times(f.start[units], start)
            - d.times(f.least[units], stop)
        )
    if len(units := np.flatnonzero(f.down < f.most - f.least)):
        start, stop = d.event("start", units), d.event("stop", units)
        running = d.now("online", units) - start
        tripped = (
            d.times(f.most[units], 1 - d.most("online", units))
            if has_outages(d, units).any()
            else 0
        )
        constraints.append(
            d.before("power", units) - d.now("power", units)
            <= d.times(f.down[units], running)
            + d.times(f.last[units], stop)
            - d.times(f.least[units], start)
            + tripped
            + _unknown_output(d, units)
        )
    return constraints


def _unknown_output(d: Decisions, units: np.ndarray) -> Any:
    """An output before the window that is not given must suit the ramp up alone."""
    doubt = (d.data["upper"] - d.data["lower"])[:, d.layout["power"][units]]
    return d.times((d.tree.parent < 0)[:, None], doubt[d.tree.parent + 1])
