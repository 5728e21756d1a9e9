"""A mode of the reduced grid, carried back to every bus."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.stability.reduction import kept_nodes
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage


def bus_voltages(study: Study, outage: Outage, modes: np.ndarray) -> np.ndarray:
    """For each row of `modes`. No current enters a passive bus, and one that is cut off has 0."""
    network, keep = study.network, kept_nodes(study)
    laplacian = network.laplacian(() if outage.opened is None else (outage.opened,))
    passive = np.delete(np.arange(laplacian.shape[0]), keep)
    voltages = np.zeros((laplacian.shape[0], len(modes)))
    voltages[keep] = modes.T
    if len(passive):
        factors = splu(sp.csc_array(laplacian[passive][:, passive]))
        voltages[passive] = -factors.solve(laplacian[passive][:, keep] @ modes.T)
    if not outage.splits:
        return voltages[network.node].T
    lost = study.elements.bridges.loses(outage.branch, np.arange(len(network.buses)))
    return voltages[network.node].T * ~lost
