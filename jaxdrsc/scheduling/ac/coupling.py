"""How a window's decisions reach the AC grid: what each node injects, and its range of Mvar."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.sites import Sites
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.study.converters.connection import connection_terms
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.units import column


class Affine(NamedTuple):
    """matrix·x + constant, with a row for each node of the grid in each state."""

    matrix: sp.csr_array
    constant: np.ndarray

    def over(self, inner: "Affine") -> "Affine":
        matrix = sp.csr_array(self.matrix @ inner.matrix)
        matrix.eliminate_zeros()
        return Affine(matrix, self.matrix @ inner.constant + self.constant)


@dataclass(frozen=True, eq=False)
class Coupling:
    """A *period* is a node of the window's tree. x holds one period's decisions after another."""

    window: Window

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(self.window.layout.study)

    @cached_property
    def load_shares(self) -> np.ndarray:
        return self.sites.load_shares(self.window.tree.hour)

    def injection_mva(self, states: Sequence[tuple[int, Outage]]) -> Affine:
        """In each of these periods after its outage, without the units' Mvar."""
        layout, sites, blocks = self.window.layout, self.sites, []
        each = np.eye(layout.study.network.islands)
        served = sp.csr_array(layout.row(demand=each, shed=-each))
        for period, outage in states:
            stays, is_live = sites.staying(outage), sites.after(outage, sites.grid).is_live
            generation = (layout.output @ sp.diags_array(1.0 * stays) @ sites.gather).T
            blocks.append(generation - sites.by_island(self.load_shares[period] * is_live) @ served)
        return Affine(self._stacked(blocks, states), np.zeros(len(states) * sites.grid.size))

    def _stacked(
        self, blocks: list[sp.sparray], states: Sequence[tuple[int, Outage]]
    ) -> sp.csr_array:
        """Each block on the decisions of its state's period."""
        pick = sp.eye_array(len(self.window.tree), format="csr")[[period for period, _ in states]]
        return sp.csr_array(sp.block_diag(blocks) @ sp.kron(pick, sp.eye_array(blocks[0].shape[1])))

    @cached_property
    def connection(self) -> tuple[np.ndarray, list[sp.csr_array]]:
        """Each unit's connected share: a constant by period, plus x times that period's matrix."""
        layout, availability = self.window.layout, self.window.tree.availability
        study, size = layout.study, column(layout.study.farms, "p_max_mw")
        fixed, per_mw = (availability > 0) * 1.0 * ~study.is_source, np.zeros(availability.shape)
        terms = connection_terms(study.farms, availability[:, study.is_farm])
        fixed[:, study.is_farm], per_mw[:, study.is_farm] = terms[0] / size, terms[1] / size
        places = layout["online"], np.flatnonzero(study.is_source)
        statuses = sp.csr_array((np.ones(len(places[0])), places), layout.output.shape)
        is_lcc = self.sites.is_lcc
        fixed[:, is_lcc], per_mw[:, is_lcc] = 0.0, 1 / column(study.units, "p_max_mw")[is_lcc]
        return fixed, [statuses + layout.infeed @ sp.diags_array(row) for row in per_mw]

    def mvar(self, by_unit: np.ndarray, states: Sequence[tuple[int, Outage]]) -> Affine:
        """One end of each node's range, from that end of each unit's."""
        (fixed, slopes), blocks, constants = self.connection, [], []
        for period, outage in states:
            to_nodes = sp.diags_array(by_unit * self.sites.staying(outage)) @ self.sites.gather
            blocks.append((slopes[period] @ to_nodes).T)
            constants.append(fixed[period] @ to_nodes)
        return Affine(self._stacked(blocks, states), np.ravel(constants))

    def first_guess(self, x: np.ndarray) -> np.ndarray:
        """Voltages and controls in the middle of their ranges, at the angles of a DC power flow."""
        study, grid = self.window.layout.study, self.sites.switched
        power_mw = self.window.layout.output_mw(x)
        served_mw = (power_mw @ study.in_island)[:, study.network.node_island]
        net_mw = power_mw @ self.sites.gather - served_mw * self.load_shares.real
        angles = np.array([grid.dc_angles(row / grid.network.base_mva) for row in net_mw])
        voltage = np.mean(grid.voltage_limits, axis=0) * np.exp(1j * angles)
        return grid.extended(voltage, grid.ratio_limits.mean(axis=0))
