"""Links: each carries power one way at a time, which its terminals pass, and pays its price."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions


def link_flows(d: Decisions) -> list[cp.Constraint]:
    layout, study = d.layout, d.layout.study
    if not study.links.each:
        return []
    forward, backward = d.now("forward"), d.now("backward")
    is_back, most = d.now("charging", slice(len(study.stores), None)), study.links.pairs("most_mw")
    passing = (layout.infeed - abs(layout.output))[:, np.flatnonzero(study.is_terminal)]
    constraints = [
        forward <= d.times(most[0], 1 - is_back),
        backward <= d.times(most[1], is_back),
        d.x[1:] @ passing == 0,
    ]
    if len(own := layout.traded):
        paid_mwh = forward[:, own] + d.times(study.links.pairs("priced")[1, own], backward[:, own])
        constraints.append(d.now("trade") == cp.multiply(d.data["link_prices"], paid_mwh))
    return constraints
