"""How the plants' voltage swings after a small jump of the grid's angle."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.eigenvalues.findings import Finding, operating_points, plants_of, system_at
from jaxdrsc.audit.eigenvalues.simulation import simulate
from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT
from jaxdrsc.study.record import Record

SECONDS = 1.0
JUMP_DEGREES = 0.5


class PlantSwing(NamedTuple):
    """`caption` names the plant that swings most, or says why the arrays are empty."""

    caption: str
    time_s: np.ndarray
    voltage_pu: np.ndarray


def swing_after_jump(study: Study, record: Record, ac: AcCheck | None, at: Finding) -> PlantSwing:
    outage = next((one for one in study.outages if one.name == at.outage), INTACT)
    plants = plants_of(study, operating_points(study, record)[at.row], outage, ac, at.row)
    if not (len(plants.farms) and plants.has_source):
        lacking = "gfl unit" if plants.has_source else "source"
        return PlantSwing(f"no {lacking} is connected", np.zeros(0), np.zeros(0))
    time_s, voltage_pu = simulate(
        system_at(plants, 0.0), plants.size_pu, SECONDS, np.radians(JUMP_DEGREES)
    )
    widest = np.nanmax(np.abs(voltage_pu - voltage_pu[0]), axis=0).argmax()
    ending = ", until it leaves the model" * bool(np.isnan(voltage_pu[-1, widest]))
    return PlantSwing(
        study.farms[plants.farms[widest]].name + ending, time_s, voltage_pu[:, widest]
    )
