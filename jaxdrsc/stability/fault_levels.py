"""The three-phase fault level at some buses, for many commitments from one sparse factorisation."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.study.network import Network
from jaxdrsc.study.units import Unit

_COLUMNS_AT_ONCE = 256


def fault_levels_mva(
    network: Network, sources: Sequence[Unit], online: np.ndarray, buses: Sequence[int]
) -> np.ndarray:
    """Rows of `online` by `buses`: the MVA base over the Thévenin reactance, and 0 with no source.

    The impedances Z are found once, with every source that ever runs. Taking the sources o out
    then adds Z_bo (X_o − Z_oo)⁻¹ Z_ob, by Woodbury's identity.
    """
    commitments, of_row = np.unique(online > 0.5, axis=0, return_inverse=True)
    levels, runs = np.zeros((len(commitments), len(buses))), commitments.any(axis=0)
    if not runs.any():
        return levels[of_row]
    x_pu = np.array([unit.fault_x_pu(network.base_mva) for unit in sources])
    nodes = np.array([network.node_of(unit.bus) for unit in sources])
    laplacian, switches = network.laplacian(), runs & ~commitments.all(axis=0)
    grounding = sp.csc_array((1 / x_pu[runs], (nodes[runs], nodes[runs])), laplacian.shape)
    wanted = np.append([network.node_of(bus) for bus in buses], nodes[switches]).astype(int)
    kept, place = np.unique(wanted, return_inverse=True)
    impedance = _impedance(laplacian + grounding, kept)
    at_bus, at_source = np.split(place, [len(buses)])
    for row in np.flatnonzero(commitments.any(axis=1)):
        is_off = ~commitments[row, switches]
        off = at_source[is_off]
        across = impedance[np.ix_(off, at_bus)]
        inner = np.diag(x_pu[switches][is_off]) - impedance[np.ix_(off, off)]
        added = (across * np.linalg.solve(inner, across)).sum(axis=0)
        levels[row] = network.base_mva / (impedance[at_bus, at_bus] + added)
    return levels[of_row]


def _impedance(admittance: sp.csc_array, nodes: np.ndarray) -> np.ndarray:
    factors, parts = splu(sp.csc_array(admittance), "MMD_AT_PLUS_A"), []
    for some in np.split(nodes, range(_COLUMNS_AT_ONCE, len(nodes), _COLUMNS_AT_ONCE)):
        currents = np.zeros((admittance.shape[0], len(some)), order="F")
        currents[some, np.arange(len(some))] = 1.0
        parts.append(factors.solve(currents)[nodes])
    return np.hstack(parts)
