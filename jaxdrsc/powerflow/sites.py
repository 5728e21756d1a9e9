"""Where a study's units and loads stand in its AC grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.grid import AcGrid
from jaxdrsc.study.checks.security import emergency_mw
from jaxdrsc.study.controls import with_band
from jaxdrsc.study.demand import bus_spreads
from jaxdrsc.study.links import Terminal
from jaxdrsc.study.model import Study
from jaxdrsc.study.network import Network
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.record import Record
from jaxdrsc.study.units import column


@dataclass(frozen=True, eq=False)
class Sites:
    study: Study

    @staticmethod
    @lru_cache(maxsize=2)
    def of(study: Study) -> "Sites":
        """One for a study, so that what it finds is kept."""
        return Sites(study)

    def __reduce__(self) -> tuple[type["Sites"], tuple[Study]]:
        """What it keeps holds local functions, which no pickle can."""
        return Sites, (self.study,)

    @cached_property
    def grid(self) -> AcGrid:
        """With shunts and taps where the file has them."""
        return AcGrid(self.study.ac_network)

    @cached_property
    def switched(self) -> AcGrid:
        """With those that the schedule sets as controls."""
        controls = tuple(self.study.controls.values())
        return replace(self.grid, controls=controls) if controls else self.grid

    def after(self, outage: Outage, intact: AcGrid) -> AcGrid:
        """That grid after the outage, with the limits that then hold."""
        network, opened = self.study.network, () if outage.opened is None else (outage.opened,)
        is_lost = self.study.elements.bridges.loses(outage.branch, np.arange(len(network.buses)))
        cut_off = tuple(np.unique(network.node[is_lost]).tolist())
        return AcGrid(self._in_emergency(intact.network), opened, cut_off, intact.controls)

    @cached_property
    def _in_emergency(self) -> Callable[[Network], Network]:
        security, own = self.study.settings.security, self.study.network
        limits = with_band(own, security.voltage_band_pu if security.ac else None, False).ac
        ratings = emergency_mw(own, (security.ac and security.emergency_ratings) or 1.0)

        @lru_cache(maxsize=2)
        def changed(network: Network) -> Network:
            assert limits and network.ac
            ac = replace(network.ac, v_min_pu=limits.v_min_pu, v_max_pu=limits.v_max_pu)
            return replace(network, rating_mw=ratings, ac=ac)

        return changed

    @cached_property
    def staying(self) -> Callable[[Outage], np.ndarray]:
        """For each unit, whether an outage leaves it."""
        return cache(lambda outage: ~self.study.elements.lost_units(outage))

    def takes_up(self, available: np.ndarray) -> np.ndarray:
        """Each source's share of its island's imbalance, from the part of it that is available.

        A terminal takes none unless no other source can, since its link would pass that on.
        """
        study = self.study
        capacity = available * column(study.units, "p_max_mw") * study.is_source
        has_other = study.in_island @ (capacity * ~study.is_terminal @ study.in_island) > 0
        capacity = capacity * ~(study.is_terminal & has_other)
        total = study.in_island @ (capacity @ study.in_island)
        return capacity / np.where(total > 0, total, np.inf)

    def serves(self, takes_up: np.ndarray, load_shares: np.ndarray) -> np.ndarray:
        """The loads' shares in the islands where no source takes up an imbalance."""
        return load_shares * (takes_up @ self.study.in_island == 0)[self.study.network.node_island]

    def by_island(self, values: np.ndarray) -> sp.csr_array:
        """Nodes by islands, with each node's value in its island's column."""
        network = self.study.network
        places = np.arange(len(values)), network.node_island
        return sp.csr_array((values, places), (len(values), network.islands))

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
        """Rows by nodes: the MW + j·Mvar of load for each MW that its island is served."""
        network = self.study.network
        assert network.ac is not None
        shares, growth = self.load_growth(hours)
        return (shares + 1j * growth * network.ac.load_mvar) @ self.grid.gather

    def load_growth(self, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows by buses, for each MW that its island is served: its MW, and the factor on its load.

        A load keeps the power factor that the file gives it. One without MW follows the total.
        """
        study, network = self.study, self.study.network
        shares = bus_spreads(study.settings.schedule, network, study.profiles, hours)
        has_mw, totals = network.load_mw != 0, np.bincount(network.island, network.load_mw)
        file_mw = np.where(has_mw, network.load_mw, totals[network.island])
        return shares, np.where(has_mw, shares, 1.0) / np.where(file_mw == 0, np.inf, file_mw)

    @cached_property
    def is_lcc(self) -> np.ndarray:
        return np.array([isinstance(unit, Terminal) and unit.is_lcc for unit in self.study.units])

    def connected_share(self, record: Record) -> np.ndarray:
        """Rows by units: the part of its Mvar range that each has. An LCC's follows its power."""
        study, size = self.study, column(self.study.units, "p_max_mw")
        share = np.where(study.is_source, record.online, record.availability > 0).astype(float)
        share[:, study.is_farm] = (record.farms_connected_mw(study) / size[study.is_farm]).clip(
            max=1
        )
        share[:, self.is_lcc] = np.abs(record.power_mw[:, self.is_lcc]) / size[self.is_lcc]
        return share

    def shared_mvar(self, total: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Each node's Mvar among its units, so that all stand equally far along their ranges."""
        width = (high - low) @ self.gather
        along = (total - low @ self.gather) / np.where(width > 0, width, np.inf)
        return low + along[..., self.node] * (high - low)
