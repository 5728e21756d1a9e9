"""Cuts that know that a source is on or off, for those that stand alone at their node.

Behind its transformer, half a machine gives far more than half the strength. A mode may have one
voltage at such a node while the source is on, and another while it is off. Moving that voltage by δ
adds 2gδ + dδ² to vᵀBv, where g is the current into the network there and d the node's susceptance.
The best δ for each status gives a cut that holds for whole statuses, and is tighter between them.
"""

import numpy as np

from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid, Modes


class LoneSources:
    """No two of them are neighbours, so their voltages move independently."""

    def __init__(self, ellipsoid: Ellipsoid) -> None:
        study, reduction = ellipsoid.requirement.study, ellipsoid.requirement.reduction
        network, laplacian = study.network, study.network.laplacian()
        nodes = np.array([network.node_of(unit.bus) for unit in study.sources])
        odd = (network.susceptance < 0) | np.isin(range(len(network.x_pu)), reduction.branches)
        taken = {
            *network.node[network.end_rows[odd]].ravel(),
            *map(network.node_of, reduction.buses),
        }
        lone = []
        for source in (i for i in study.switchable if (nodes == nodes[i]).sum() == 1):
            if nodes[source] not in taken and laplacian[nodes[source], nodes[source]] > 0:
                lone.append(source)
                taken.update(laplacian[:, [nodes[source]]].indices)
        self._sources = np.array(lone, dtype=int)
        self._rows = np.array(ellipsoid.requirement.grid.source_nodes)[self._sources]
        self._own = laplacian.diagonal()[nodes[self._sources]]
        self._mean = ellipsoid.uncertainty.mean[self._sources]

    def thinned(self, online: np.ndarray) -> np.ndarray:
        """The statuses at which a plain cut gives what this one does at `online`."""
        online, share = online.copy(), online[..., self._sources]
        online[..., self._sources] = share / (1 + (1 - share) / (self._own * self._mean))
        return online

    def terms(self, ellipsoid: Ellipsoid, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
        """What each mode's cut gains in the weight of each source, and in its constant.

        An open branch only lowers d, so the intact grid's serves after any outage.
        """
        v, d = modes.shape[:, self._rows], self._own
        g = modes.shape @ ellipsoid.laplacian[:, self._rows]
        y = (ellipsoid.in_service / ellipsoid.parameters(modes.scores))[:, self._sources]
        weights = np.zeros((len(v), ellipsoid.sources))
        weights[:, self._sources] = g**2 / d - (g + y * v) ** 2 / (d + y)
        return weights, -(g**2 / d).sum(axis=1)
