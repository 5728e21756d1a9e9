"""Storage: its level follows what it charges and gives, and it never does both at once."""

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.study.units import column


def storage_levels(d: Decisions) -> list[cp.Constraint]:
    layout, stores = d.layout, d.layout.study.stores
    if not stores:
        return []
    given, charge, most_charge = d.x[1:] @ layout.discharge, d.now("charge"), d.most("charge")
    charging = d.now("charging", slice(len(stores)))
    gain = d.times(column(stores, "charge_efficiency"), charge)
    loss = d.times(1 / column(stores, "discharge_efficiency"), given)
    constraints = [
        d.now("level") == d.before("level") + gain - loss,
        charge <= cp.multiply(most_charge, charging),
        given <= d.times(column(stores, "p_max_mw"), 1 - charging),
    ]
    if len(layout["lacking"]):
        constraints.append(d.now("level") + d.now("lacking") >= d.data["wanted_mwh"])
    if len(forming := np.flatnonzero([unit.is_source for unit in stores])):
        units = np.flatnonzero([unit.energy_mwh > 0 for unit in layout.study.sources])
        constraints.append(charging[:, forming] <= d.now("online", units))
        if (least := column(stores, "either_way_mw")[forming]).any():
            gives = d.now("online", units) - charging[:, forming]
            constraints.append(given[:, forming] >= d.times(least, gives))
            constraints.append(charge[:, forming] >= d.times(least, charging[:, forming]))
    return constraints
