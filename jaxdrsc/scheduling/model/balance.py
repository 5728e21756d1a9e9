"""Generation and shedding meet demand in every island, at every node."""

import cvxpy as cp

from jaxdrsc.scheduling.model.decisions import Decisions


def power_balance(d: Decisions) -> list[cp.Constraint]:
    supply_mw = d.x[1:] @ (d.layout.output @ d.layout.study.in_island)
    return [supply_mw + d.now("shed") == d.now("demand")]
