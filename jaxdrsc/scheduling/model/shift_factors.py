"""DC power flow on some branches, as linear functions of the units' output."""

import numpy as np
import scipy.sparse as sp

from jaxdrsc.study.demand import area_shares, area_spreads
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study


class ShiftFactors:
    """A *line* is a place in `branches`. Phase shifters force `shifted_mw` on each.

    The factors are taken against the spread of each island's demand, so demand causes no flow.
    """

    def __init__(self, study: Study, branches: np.ndarray) -> None:
        network = self.network = study.network
        self.branches = branches
        try:
            self._angles = network.angle_solver()
        except RuntimeError:
            raise StudyError(f"{network.name}: its reactances give no DC power flow") from None
        self._to_flow = (sp.diags_array(network.susceptance) @ network.incidence)[branches]
        settings = study.settings.schedule
        at_node = np.equal.outer(np.arange(network.node.max() + 1), network.node)
        self._spreads = at_node @ area_spreads(settings, network).T
        self._shares = area_shares(settings, network, study.profiles)
        self._per_area = (self._to_flow @ self._angles(self._spreads)).T
        self._island, self._in_island = network.branch_island[branches], study.in_island
        # An island with no demand draws at its reference, which causes no flow.
        self._totals = np.where(np.abs(study.island_shares) < 1e-12, np.inf, study.island_shares)
        at_unit = at_node[:, [network.row_of[unit.bus] for unit in study.units]].astype(float)
        self._per_unit = self._to_flow @ self._angles(at_unit)
        forced = network.base_mva * network.susceptance * network.shift_rad
        self.shifted_mw = (
            self._to_flow @ self._angles(network.incidence.T @ forced) - forced[branches]
        )

    def flows(self, power_mw: np.ndarray, hours: np.ndarray) -> np.ndarray:
        served = (power_mw @ self._in_island / self._totals[hours])[:, self._island]
        drawn = served * (self._shares[hours] @ self._per_area)
        return power_mw @ self._per_unit.T - drawn + self.shifted_mw

    def per_unit(self, hours: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The flow on each of these lines in its hour, for an MW of each unit."""
        return (
            self._per_unit[lines]
            - self._drawn(hours, lines) * self._in_island.T[self._island[lines]]
        )

    def per_demand(self, hours: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The flow on each of these lines in its hour, for one more MW of demand at each bus."""
        effect = self._angles(self._to_flow[lines].T.toarray())[self.network.node].T
        is_own = np.equal.outer(self._island[lines], self.network.island)
        return self._drawn(hours, lines) * is_own - effect

    def _drawn(self, hours: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """As a column: the flow for an MW that enters as its island's demand is spread."""
        drawn = (self._shares[hours] * self._per_area.T[lines]).sum(axis=1)
        return (drawn / self._totals[hours, self._island[lines]])[:, None]

    def outage_factors(self, opened: np.ndarray) -> np.ndarray:
        """Lines by opened lines: the share of an opened line's flow that each takes over."""
        ends = self.network.incidence[self.branches[opened]].T.toarray()
        transfer, each = self._to_flow @ self._angles(ends), np.arange(len(opened))
        factors = transfer / (1 - transfer[opened, each])
        factors[opened, each] = -1.0
        return factors
