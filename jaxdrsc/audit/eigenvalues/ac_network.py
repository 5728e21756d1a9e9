"""The network that the plants see at an AC operating point."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.powerflow.hours import Flow
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import TIE_PU

# Where all of an island's sources are joined as devices, this admittance keeps the matrix regular.
FAINT_GROUND_PU = 1e-4 - 1e-4j


def _retuned(immittance: np.ndarray, speed: float) -> np.ndarray:
    """A positive reactance or susceptance rises with the frequency, and a negative one falls."""
    return immittance.real + 1j * immittance.imag * np.where(immittance.imag > 0, speed, 1 / speed)


def _at_speed(grid: AcGrid, speed: float) -> AcGrid:
    network, ac = grid.network, grid.network.ac
    assert ac is not None
    x_pu = _retuned(1j * network.x_pu, speed).imag
    x_pu = np.where(network.is_tie | (np.abs(x_pu) < TIE_PU), network.x_pu, x_pu)  # ties stay ties
    charging_pu = _retuned(1j * ac.charging_pu, speed).imag
    ac = replace(ac, charging_pu=charging_pu, shunt_mva=_retuned(ac.shunt_mva, speed))
    return replace(grid, network=replace(network, x_pu=x_pu, ac=ac))


def ac_impedance(
    study: Study,
    flow: Flow,
    online: np.ndarray,
    reactances: np.ndarray,
    nodes: np.ndarray,
    rows: np.ndarray | None = None,
    kept: np.ndarray | float = 1.0,
    speed: float = 1.0,
) -> np.ndarray:
    """Between these nodes, at `speed` times the grid's frequency, with losses and shunts.

    Each source is a voltage behind its reactance, and each load is the impedance that draws its
    power at the flow's voltage. A negative load, like a unit of kind `other`, is a fixed current.
    Only the share `kept` of each node's load counts. With `rows`, the voltages are at those nodes.
    """
    grid, network, sources = flow.grid, flow.grid.network, len(study.sources)
    if branches := list(study.uncertainty.branches):
        x_pu = network.x_pu.copy()
        lines = slice(sources, sources + len(branches))
        x_pu[branches] *= reactances[lines] / study.uncertainty.mean[lines]
        grid = replace(grid, network=replace(network, x_pu=x_pu))
    if speed != 1:
        grid = _at_speed(grid, speed)
    load = kept * flow.load_mva * (flow.load_mva.real >= 0) / network.base_mva
    shunt = load.conj() / np.abs(flow.voltage_pu) ** 2
    shunt[shunt != 0] = 1 / _retuned(1 / shunt[shunt != 0], speed)
    at_sources = [network.node_of(unit.bus) for unit in study.sources]
    np.add.at(shunt, at_sources, online / (1j * speed * reactances[:sources]))
    shunt[network.references] += FAINT_GROUND_PU * (online @ study.in_island[study.is_source] == 0)
    currents = np.equal.outer(np.arange(grid.size), nodes).astype(complex)
    try:
        voltages = splu(sp.csc_array(grid.admittance + sp.diags_array(shunt))).solve(currents)
    except RuntimeError:
        raise StudyError("the AC network resonates at the grid's frequency") from None
    if rows is not None:
        return voltages[rows]
    # A phase shifter makes it unsymmetric, which the model of the lines' dynamics cannot hold.
    return (voltages[nodes] + voltages[nodes].T) / 2
