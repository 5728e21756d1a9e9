"""The network's admittances, in per unit, with the buses of each tie as one node."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.study.network import Control, Network
from jaxdrsc.study.reactive import SET_POINTS_PU, voltage_limits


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
    """A branch is a π behind an ideal transformer at its start. Those `without` are open.

    Nodes that are `cut_off` stay joined, but draw no current, so that the rest does not see them.

    For a dispatch, each of the `controls` is an ideal transformer of its own, whose *ratio* is the
    voltage behind it over that of its node. Those inner voltages follow the nodes', up to `width`.
    A shunt's whole span stands behind a ratio from 1 to √2, beside a fixed part that makes up.
    """

    network: Network
    without: tuple[int, ...] = ()
    cut_off: tuple[int, ...] = ()
    controls: tuple[Control, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """A factorisation cannot be pickled, and all else is quickly found again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def size(self) -> int:
        return int(self.network.node.max()) + 1

    @property
    def width(self) -> int:
        return self.size + len(self.controls)

    @cached_property
    def is_closed(self) -> np.ndarray:
        return _without(len(self.network.x_pu), self.without)

    @cached_property
    def is_live(self) -> np.ndarray:
        return _without(self.size, self.cut_off)

    @cached_property
    def host(self) -> np.ndarray:
        """For each voltage, the node that has its angle and its balance."""
        network = self.network
        buses = (c.bus if c.branch is None else network.ends[c.branch, 0] for c in self.controls)
        return np.array([*range(self.size), *map(network.node_of, buses)], dtype=int)

    @cached_property
    def is_tap(self) -> np.ndarray:
        return np.array([control.branch is not None for control in self.controls], dtype=bool)

    @cached_property
    def _spans(self) -> np.ndarray:
        """The least setting of each control, and how far above that the most is."""
        return np.reshape(
            [(c.steps[0], c.steps[-1] - c.steps[0]) for c in self.controls], (-1, 2)
        ).T

    def ratios(self, settings: np.ndarray) -> np.ndarray:
        (least, span), taps = self._spans, np.where(self.is_tap, settings, 1.0)
        return np.where(self.is_tap, 1 / taps, np.sqrt(np.abs(1 + (settings - least) / span)))

    @property
    def ratio_limits(self) -> np.ndarray:
        return np.sort(self.ratios(self._spans.cumsum(axis=0)), axis=0)

    def settings(self, voltage: np.ndarray) -> np.ndarray:
        """From voltages that include the inner ones, which are the last axis."""
        ratios = np.abs(voltage[..., self.size :] / voltage[..., self.host[self.size :]])
        least, span = self._spans
        found = np.where(self.is_tap, 1 / ratios, least + span * (ratios**2 - 1))
        return found.clip(least, least + span)

    def extended(self, voltage: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        return voltage[..., self.host] * np.append(np.ones(self.size), ratios)

    @cached_property
    def ends(self) -> Ends:
        """The starts of all branches, and then their ends. A tie keeps only its charging."""
        network, ac = self.network, self.network.ac
        assert ac is not None
        start, end = network.node[network.end_rows].T
        is_live, tap = self.is_live[start] & self.is_live[end], network.tap.copy()
        for inner, control in enumerate(self.controls, self.size):
            if control.branch is not None and is_live[control.branch]:
                start[control.branch], tap[control.branch] = inner, 1.0
        impedance = np.where(network.is_tie, 1.0, ac.r_pu + 1j * network.x_pu)
        series = (self.is_closed & ~network.is_tie) / impedance
        own = series + 0.5j * ac.charging_pu * (self.is_closed & is_live)
        ratio = np.where(network.is_tie | ~is_live, 1.0, tap * np.exp(1j * network.shift_rad))
        return Ends(
            np.append(start, end),
            np.append(end, start),
            np.append(own / np.abs(ratio) ** 2, own),
            np.append(-series / ratio.conj(), -series / ratio),
        )

    @cached_property
    def shunt(self) -> np.ndarray:
        network, (least, span) = self.network, self._spans * ~self.is_tap
        assert network.ac is not None
        shunt = np.append(np.zeros(self.size), 1j * span)
        now = np.array([control.now for control in self.controls]) * ~self.is_tap
        np.add.at(shunt, network.node, network.ac.shunt_mva)
        np.add.at(shunt, self.host[self.size :], 1j * (least - span - now))
        return shunt * self.is_live[self.host] / network.base_mva

    @cached_property
    def gather(self) -> sp.csr_array:
        """Buses by nodes."""
        node = self.network.node
        return sp.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))

    @cached_property
    def admittance(self) -> sp.csr_array:
        near, far, own, across = self.ends
        nodes = np.arange(self.width)
        places = np.concatenate([near, near, nodes]), np.concatenate([near, far, nodes])
        return sp.csr_array((np.concatenate([own, across, self.shunt]), places), (self.width,) * 2)

    @cached_property
    def voltage_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The narrowest among each node's buses. What is cut off has only the widest."""
        low, high = np.zeros(self.size), np.full(self.size, np.inf)
        by_bus = voltage_limits(self.network)
        np.maximum.at(low, self.network.node, by_bus[0])
        np.minimum.at(high, self.network.node, by_bus[1])
        low[~self.is_live], high[~self.is_live] = SET_POINTS_PU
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

    def end_loading(self, voltage: np.ndarray) -> np.ndarray:
        """The MVA at each of `ends`, over its branch's rating."""
        return (
            np.abs(self.ends.power(voltage)) * self.network.base_mva / np.tile(self.rating_mva, 2)
        )

    def losses_mw(self, voltage: np.ndarray) -> np.ndarray:
        """By island."""
        network = self.network
        by_island = np.bincount(network.node_island[self.host], self.injections(voltage).real)
        return by_island * network.base_mva

    def dc_angles(self, power: np.ndarray) -> np.ndarray:
        """A first guess for an AC solver, with each island's reference at an angle of 0."""
        network = self.network
        shifted = network.incidence.T @ (network.susceptance * network.shift_rad * self.is_closed)
        return self._angles(power + shifted)

    @cached_property
    def _angles(self) -> Callable[[np.ndarray], np.ndarray]:
        try:
            return self.network.angle_solver(self.without)
        except (RuntimeError, ValueError):
            return np.zeros_like


def _without(count: int, places: tuple[int, ...]) -> np.ndarray:
    kept = np.ones(count, dtype=bool)
    kept[list(places)] = False
    return kept
