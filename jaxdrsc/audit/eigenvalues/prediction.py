"""The margin that the plants' needs predict after each outage, whatever the study's index."""

from dataclasses import replace

import numpy as np

from jaxdrsc.audit.eigenvalues.plants import Plants
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points


def predicted_margins(study: Study, points: Points, radius: float) -> np.ndarray:
    """Points by the listed outages. Outputs are negative where storage charges."""
    cases = contingencies(study).outaged
    if not cases:
        return np.zeros((len(points), 0))
    if not cases[0].is_coupled:
        cases = Contingencies(replace(one, rule="gscr") for one in cases)
    converters, needs_mva = study.converters, np.zeros(points.power_mw.shape)
    for row, point in enumerate(points):
        plants = Plants(study, point)
        needs_mva[row, plants.farms] = plants.needs_pu * study.network.base_mva
    for farm in np.flatnonzero((points.power_mw < 0).any(axis=0) & (study.converter_of >= 0)):
        converter = converters[study.converter_of[farm]]
        needs_mva[:, farm] -= points.power_mw[:, farm].clip(max=0) * converter.more_to_charge
    if not study.factors:  # they are not in p, so each is taken at its own worst
        factors = [c.factor_mean + radius * c.factor_std for c in converters]
        needs_mva *= np.append(factors, 1.0)[study.converter_of]
    return cases.ratios(
        Points.at_full_output(points.online, needs_mva / study.needs.per_mw), radius
    )
