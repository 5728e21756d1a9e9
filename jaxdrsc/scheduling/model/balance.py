"""Generation and shedding meet demand at every node."""

import cvxpy as cp

from jaxdrsc.scheduling.model.decisions import Decisions


def power_balance(d: Decisions) -> list[cp.Constraint]:
    wind_mw = d.now("wind") @ d.layout.study.group_capacity_mw.sum(axis=1)
    return [cp.sum(d.now("power"), axis=1) + wind_mw + d.now("shed", 0) == d.now("demand", 0)]
