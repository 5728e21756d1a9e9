"""The strength that each block of gfl units needs, from its group's output."""

import cvxpy as cp

from jaxdrsc.scheduling.model.decisions import Decisions


def strength_needs(d: Decisions) -> list[cp.Constraint]:
    """A plant curtails by disconnecting converters, so its need is linear in w in each hour."""
    if d.layout.needs_are_output:
        return []
    rise = cp.multiply(d.data["need_per_wind"], d.now("wind", d.layout.group_of_block))
    return [d.now("need") == d.data["need_at_rest"] + rise]
