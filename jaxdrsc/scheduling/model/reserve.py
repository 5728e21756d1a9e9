"""Spinning reserve: the unused capacity of the synchronous machines that are online."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions


def spinning_reserve(d: Decisions) -> list[cp.Constraint]:
    study = d.layout.study
    if not (study.settings.schedule.reserve_mw or study.settings.schedule.reserve_fraction):
        return []
    synchronous = np.array([unit.kind == "sg" for unit in study.sources], dtype=float)
    headroom = cp.multiply(d.most("power"), d.now("online")) - d.now("power")
    return [headroom @ synchronous >= d.data["reserve_mw"]]
