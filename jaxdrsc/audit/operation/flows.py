"""DC power flow, solved for the angles."""

import numpy as np
from scipy.sparse.linalg import spsolve

from jaxdrsc.study.demand import area_shares, area_spreads
from jaxdrsc.study.model import Study


def line_flows(
    study: Study, power_mw: np.ndarray, hour: np.ndarray, without: tuple[int, ...] = ()
) -> np.ndarray:
    """MW on each branch, for each row of outputs. Served demand is spread as in that hour."""
    network, susceptance = study.network, study.network.susceptance.copy()
    susceptance[list(without)] = 0.0
    plan = study.settings.schedule
    shares = area_shares(plan, network, study.profiles)[hour] @ area_spreads(plan, network)
    injection = np.zeros((network.incidence.shape[1], len(power_mw)))
    np.add.at(injection, [network.node_of(unit.bus) for unit in study.units], power_mw.T)
    np.add.at(injection, network.node, -shares.T * power_mw.sum(axis=1))
    shifted = (susceptance * network.shift_rad * network.base_mva)[:, None]
    injection += network.incidence.T @ shifted
    angles = np.zeros_like(injection)
    if len(angles) > 1:
        solved = spsolve(network.laplacian(without)[:-1, :-1], injection[:-1])
        angles[:-1] = solved.reshape(len(angles) - 1, -1)
    return (susceptance[:, None] * (network.incidence @ angles) - shifted).T
