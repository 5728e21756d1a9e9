"""The network's admittances, in per unit, with the buses of each tie as one node."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from jaxdrsc.study.network import Network
from jaxdrsc.study.reactive import voltage_limits


class Ends(NamedTuple):
    """The current into a branch at its `near` node is own·V[near] + across·V[far]."""

    near: np.ndarray
    far: np.ndarray
    own: np.ndarray
    across: np.ndarray

    def power(self, voltage: np.ndarray) -> np.ndarray:
        near, far = voltage[..., self.near], voltage[..., self.far]
        return near * np.conj(self.own * near + self.across * far)


@dataclass(frozen=True, eq=False)
class AcGrid:
    """A branch is a π behind an ideal transformer at its start. Those `without` are open."""

    network: Network
    without: tuple[int, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """A factorisation cannot be pickled, and all else is quickly found again."""
        return {"network": self.network, "without": self.without}

    @cached_property
    def size(self) -> int:
        return int(self.network.node.max()) + 1

    @cached_property
    def is_closed(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.network.x_pu)), self.without)

    @cached_property
    def ends(self) -> Ends:
        """The starts of all branches, and then their ends. A tie keeps only its charging."""
        network, ac = self.network, self.network.ac
        assert ac is not None
        start, end = network.node[network.end_rows].T
        impedance = np.where(network.is_tie, 1.0, ac.r_pu + 1j * network.x_pu)
        series = (self.is_closed & ~network.is_tie) / impedance
        own = series + 0.5j * ac.charging_pu * self.is_closed
        ratio = np.where(network.is_tie, 1.0, network.tap * np.exp(1j * network.shift_rad))
        return Ends(
            np.append(start, end),
            np.append(end, start),
            np.append(own / np.abs(ratio) ** 2, own),
            np.append(-series / ratio.conj(), -series / ratio),
        )

    @cached_property
    def shunt(self) -> np.ndarray:
        assert self.network.ac is not None
        return self.network.ac.shunt_mva @ self.gather / self.network.base_mva

    @cached_property
    def gather(self) -> sp.csr_array:
        """Buses by nodes."""
        node = self.network.node
        return sp.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))

    @cached_property
    def admittance(self) -> sp.csr_array:
        near, far, own, across = self.ends
        nodes = np.arange(self.size)
        places = np.concatenate([near, near, nodes]), np.concatenate([near, far, nodes])
        return sp.csr_array((np.concatenate([own, across, self.shunt]), places), (self.size,) * 2)

    @cached_property
    def voltage_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The narrowest among each node's buses."""
        low, high = np.zeros(self.size), np.full(self.size, np.inf)
        by_bus = voltage_limits(self.network)
        np.maximum.at(low, self.network.node, by_bus[0])
        np.minimum.at(high, self.network.node, by_bus[1])
        return low, high

    @cached_property
    def rating_mva(self) -> np.ndarray:
        """By branch, and infinite where there is none to enforce."""
        rating = self.network.rating_mw
        return np.where((rating > 0) & ~self.network.is_tie, rating, np.inf)

    @cached_property
    def bus_of(self) -> np.ndarray:
        """The bus that names each node. A transformer's star point, below 0, comes last."""
        buses = self.network.buses
        order = np.argsort(buses < 0, kind="stable")
        return buses[order][np.unique(self.network.node[order], return_index=True)[1]]

    def injections(self, voltage: np.ndarray) -> np.ndarray:
        return voltage * np.conj(self.admittance @ voltage)

    def branch_mva(self, voltage: np.ndarray) -> np.ndarray:
        """The higher of each branch's two ends. The last axis of `voltage` runs over nodes."""
        start, end = np.split(np.abs(self.ends.power(voltage)), 2, axis=-1)
        return np.maximum(start, end) * self.network.base_mva

    def dc_angles(self, power: np.ndarray) -> np.ndarray:
        """A first guess for an AC solver, with node 0 at an angle of 0."""
        if self._dc_factors is None:
            return np.zeros(self.size)
        network = self.network
        shifted = network.incidence.T @ (network.susceptance * network.shift_rad * self.is_closed)
        return np.append(0.0, self._dc_factors.solve((power + shifted)[1:]))

    @cached_property
    def _dc_factors(self) -> SuperLU | None:
        try:
            return splu(sp.csc_array(self.network.laplacian(self.without)[1:, 1:]))
        except (RuntimeError, ValueError):
            return None
