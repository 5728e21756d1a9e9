"""Line limits under DC power flow, added only for the lines and hours that are overloaded."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.scheduling.model.cuts import Cuts, no_cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.study.demand import area_shares, area_spreads
from jaxdrsc.study.errors import StudyError

_NEAR_MW = 0.01
_WORST_PER_NODE = 20


class LineLimits:
    """The rated lines carry `weights`·x + `shifted_mw`, the last forced by phase shifters.

    Shift factors are taken against the hour's spread of demand, so demand causes no flow.
    """

    def __init__(self, layout: Layout) -> None:
        study, network = layout.study, layout.study.network
        self.layout, self.varies_by_hour = layout, bool(study.settings.schedule.demand_areas)
        self.rated = np.flatnonzero((network.rating_mw > 0) & ~network.is_tie)
        if not study.settings.schedule.line_limits or not len(self.rated):
            self.rated = self.rated[:0]
            return
        try:
            self._factors = splu(sp.csc_array(network.laplacian()[1:, 1:]))
        except RuntimeError:
            raise StudyError(f"{network.name}: its reactances give no DC power flow") from None
        self.rating_mw = network.rating_mw[self.rated]
        self._to_flow = (sp.diags_array(network.susceptance) @ network.incidence)[self.rated]
        settings, at_node = (
            study.settings.schedule,
            np.equal.outer(np.arange(network.node.max() + 1), network.node),
        )
        self._spreads = at_node @ area_spreads(settings, network).T
        self._shares = area_shares(settings, network, study.profiles)
        self._per_area = (self._to_flow @ self._angles(self._spreads)).T
        at_unit = at_node[:, [network.row_of[unit.bus] for unit in study.units]].astype(float)
        self._per_unit = self._to_flow @ self._angles(at_unit)
        forced = network.base_mva * network.susceptance * network.shift_rad
        self.shifted_mw = (
            self._to_flow @ self._angles(network.incidence.T @ forced) - forced[self.rated]
        )

    def _angles(self, injections: np.ndarray) -> np.ndarray:
        return np.insert(self._factors.solve(injections[1:]), 0, 0.0, axis=0)

    def weights(self, hours: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The flow on each of these rated lines in its hour, for each decision."""
        drawn = (self._shares[hours] * self._per_area.T[lines]).sum(axis=1)
        return (self._per_unit[lines] - drawn[:, None]) @ self.layout.output.T

    def cuts(self, x: np.ndarray, hours: np.ndarray) -> Cuts:
        """The limits of each node's most overloaded lines, and of those just at their rating."""
        if not len(self.rated):
            return no_cuts(self.layout.width)
        power = self.layout.output_mw(x)
        drawn = power.sum(axis=1, keepdims=True) * (self._shares[hours] @ self._per_area)
        flow = power @ self._per_unit.T - drawn + self.shifted_mw
        excess = np.abs(flow) - self.rating_mw
        cutoff = np.sort(excess, axis=1)[:, -_WORST_PER_NODE:][:, :1]
        node, line = np.nonzero((excess > -_NEAR_MW) & (excess >= cutoff))
        sign = np.where(flow[node, line] < 0, -1, 1)
        per_mw = sign / self.rating_mw[line]
        weights, least = (
            -per_mw[:, None] * self.weights(hours[node], line),
            per_mw * self.shifted_mw[line] - 1,
        )
        return Cuts(node, weights, least, sign * (line + 1))

    def per_demand(self, tags: np.ndarray, hours: np.ndarray) -> np.ndarray:
        """How the `least` of these cuts rises with one more MW at each bus: (cuts, buses)."""
        line = np.abs(tags) - 1
        effect = self._angles(
            self._to_flow[line].T.toarray() * np.sign(tags) / self.rating_mw[line]
        )
        return ((self._spreads @ self._shares[hours].T * effect).sum(axis=0) - effect)[
            self.layout.study.network.node
        ].T
