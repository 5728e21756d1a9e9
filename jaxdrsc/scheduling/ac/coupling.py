"""How a window's decisions reach the AC grid: what each node injects, and its range of Mvar."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxdrsc.powerflow.sites import Sites
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.study.converters.connection import connection_terms
from jaxdrsc.study.units import column


class Affine(NamedTuple):
    """matrix·x + constant, with a row for each node of the grid in each period."""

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
        return Sites(self.window.layout.study)

    @cached_property
    def load_shares(self) -> np.ndarray:
        return self.sites.load_shares(self.window.tree.hour)

    @cached_property
    def injection_mva(self) -> Affine:
        """Without the units' Mvar."""
        layout = self.window.layout
        generation = (layout.output @ self.sites.gather).T
        served = sp.csr_array(layout.row(demand=[1.0], shed=[-1.0])[None])
        blocks = [generation - sp.csr_array(s[:, None]) @ served for s in self.load_shares]
        return Affine(sp.block_diag(blocks, format="csr"), np.zeros(self.load_shares.size))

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
        return fixed, [statuses + layout.output @ sp.diags_array(row) for row in per_mw]

    def mvar(self, by_unit: np.ndarray) -> Affine:
        """One end of each node's range, from that end of each unit's."""
        (fixed, slopes), to_nodes = self.connection, sp.diags_array(by_unit) @ self.sites.gather
        matrix = sp.block_diag([(slope @ to_nodes).T for slope in slopes], format="csr")
        return Affine(matrix, (fixed @ to_nodes).ravel())

    def losses_mw(self, voltage: np.ndarray) -> np.ndarray:
        grid = self.sites.grid
        return np.array([grid.injections(v).real.sum() for v in voltage]) * grid.network.base_mva

    def first_guess(self, x: np.ndarray) -> np.ndarray:
        """Voltages in the middle of their ranges, at the angles of a DC power flow."""
        grid, power_mw = self.sites.grid, self.window.layout.output_mw(x)
        load_mw = power_mw.sum(axis=1)[:, None] * self.load_shares.real
        net_mw = power_mw @ self.sites.gather - load_mw
        angles = np.array([grid.dc_angles(row / grid.network.base_mva) for row in net_mw])
        return np.mean(grid.voltage_limits, axis=0) * np.exp(1j * angles)
