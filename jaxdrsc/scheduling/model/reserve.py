"""Spinning reserve: the unused capacity of the synchronous machines that are online."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions


def spinning_reserve(d: Decisions) -> list[cp.Constraint]:
    study = d.layout.study
    settings = study.settings.schedule
    if not (settings.reserve_mw or settings.reserve_fraction):
        return []
    synchronous = np.array([unit.kind == "sg" for unit in study.sources], dtype=float)
    headroom = cp.multiply(d.most("power"), d.now("online")) - d.now("power")
    return [
        headroom @ synchronous
        >= settings.reserve_mw + settings.reserve_fraction * d.now("demand", 0)
    ]
