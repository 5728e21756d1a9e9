"""The network that the plants see at an AC operating point."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.audit.operation.ac import Flow
from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study


def ac_impedance(
    study: Study, flow: Flow, online: np.ndarray, reactances: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Between these nodes, at the grid's frequency, with resistances, charging and shunts.

    Each source is a voltage behind its reactance, and each load is the impedance that draws its
    power at the flow's voltage. A negative load, like a unit of kind `other`, is a fixed current.
    """
    grid, network, sources = flow.grid, study.network, len(study.sources)
    if branches := list(study.uncertainty.branches):
        x_pu = network.x_pu.copy()
        lines = slice(sources, sources + len(branches))
        x_pu[branches] *= reactances[lines] / study.uncertainty.mean[lines]
        grid = AcGrid(replace(network, x_pu=x_pu), grid.without)
    load = flow.load_mva * (flow.load_mva.real >= 0) / network.base_mva
    shunt = load.conj() / np.abs(flow.voltage_pu) ** 2
    at_sources = [network.node_of(unit.bus) for unit in study.sources]
    np.add.at(shunt, at_sources, online / (1j * reactances[:sources]))
    currents = np.equal.outer(np.arange(grid.size), nodes).astype(complex)
    try:
        impedance = splu(sp.csc_array(grid.admittance + sp.diags_array(shunt))).solve(currents)[
            nodes
        ]
    except RuntimeError:
        raise StudyError("the AC network resonates at the grid's frequency") from None
    # A phase shifter makes it unsymmetric, which the model of the lines' dynamics cannot hold.
    return (impedance + impedance.T) / 2
