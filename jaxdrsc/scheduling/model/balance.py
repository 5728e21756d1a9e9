"""Generation and shedding meet demand at every node."""

import cvxpy as cp

from jaxdrsc.scheduling.model.decisions import Decisions


def power_balance(d: Decisions) -> list[cp.Constraint]:
    supply_mw = d.x[1:] @ d.layout.output.sum(axis=1)
    return [supply_mw + d.now("shed", 0) == d.now("demand", 0)]
