"""DC power flow, solved for the angles."""

import numpy as np

from jaxdrsc.study.demand import bus_spreads
from jaxdrsc.study.model import Study


def line_flows(
    study: Study, power_mw: np.ndarray, hour: np.ndarray, without: tuple[int, ...] = ()
) -> np.ndarray:
    """MW on each branch, for each row of outputs. Served demand is spread as in that hour."""
    network, susceptance = study.network, study.network.susceptance.copy()
    susceptance[list(without)] = 0.0
    shares = bus_spreads(study.settings.schedule, network, study.profiles, hour)
    injection = np.zeros((network.incidence.shape[1], len(power_mw)))
    np.add.at(injection, [network.node_of(unit.bus) for unit in study.units], power_mw.T)
    np.add.at(
        injection, network.node, -(shares * (power_mw @ study.in_island)[:, network.island]).T
    )
    shifted = (susceptance * network.shift_rad * network.base_mva)[:, None]
    angles = network.angle_solver(without)(injection + network.incidence.T @ shifted)
    return (susceptance[:, None] * (network.incidence @ angles) - shifted).T
