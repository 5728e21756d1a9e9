"""Spinning reserve: what the synchronous machines that are online could add."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions


def spinning_reserve(d: Decisions) -> list[cp.Constraint]:
    study = d.layout.study
    if not (settings := study.settings.schedule).has_reserve:
        return []
    constraints = []
    if len(d.layout["reserve"]):
        spare = d.now("reserve")
        constraints.append(cp.sum(d.x[0, d.layout["reserve"]]) >= d.data["reserve_before_mw"])
    else:
        spare = cp.multiply(d.most("power"), d.now("online")) - d.now("power")
    synchronous = np.array([unit.kind == "sg" for unit in study.sources], dtype=float)
    needed = d.data["reserve_mw"] + settings.reserve_fraction * cp.sum(d.now("demand"), axis=1)
    return [*constraints, spare @ synchronous >= needed]
