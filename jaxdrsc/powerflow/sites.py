"""Where a study's units and loads stand in its AC grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.study.demand import area_shares, area_spreads
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column


@dataclass(frozen=True, eq=False)
class Sites:
    study: Study

    @cached_property
    def grid(self) -> AcGrid:
        return AcGrid(self.study.network)

    @cached_property
    def node(self) -> np.ndarray:
        """The node at which each unit stands."""
        return np.array([self.study.network.node_of(unit.bus) for unit in self.study.units])

    @cached_property
    def gather(self) -> sp.csr_array:
        """Units by nodes."""
        count = len(self.node)
        places = np.arange(count), self.node
        return sp.csr_array((np.ones(count), places), (count, self.grid.size))

    def load_shares(self, hours: np.ndarray) -> np.ndarray:
        """Rows by nodes: the MW + j·Mvar of load for each MW that is served in these hours.

        A load keeps the power factor that the file gives it. One without MW follows the total.
        """
        study, network = self.study, self.study.network
        assert network.ac is not None
        plan, has_mw = study.settings.schedule, network.load_mw != 0
        shares = area_shares(plan, network, study.profiles)[hours] @ area_spreads(plan, network)
        file_mw = np.where(has_mw, network.load_mw, network.load_mw.sum())
        scale = np.where(has_mw, shares, 1.0) / file_mw
        return (shares + 1j * scale * network.ac.load_mvar) @ self.grid.gather

    def connected_share(
        self, online: np.ndarray, availability: np.ndarray, connected_mw: np.ndarray
    ) -> np.ndarray:
        """Rows by units: the part of its Mvar range that each has. `connected_mw` is by farm."""
        study, farms = self.study, self.study.is_farm
        share = np.where(study.is_source, online, availability > 0).astype(float)
        share[:, farms] = (connected_mw / column(study.farms, "p_max_mw")).clip(max=1)
        return share

    def shared_mvar(self, total: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Each node's Mvar among its units, so that all stand equally far along their ranges."""
        width = (high - low) @ self.gather
        along = (total - low @ self.gather) / np.where(width > 0, width, np.inf)
        return low + along[..., self.node] * (high - low)
