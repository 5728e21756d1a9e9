"""Line limits under DC power flow, added only for the lines and hours that are overloaded."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxdrsc.scheduling.model.cuts import Cuts, no_cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.study.errors import StudyError

_TOLERANCE_MW = 1e-5
_WORST_PER_NODE = 20


class LineLimits:
    """The rated lines carry `weights`·x + `shifted_mw`, the last forced by phase shifters.

    Shift factors are taken against the spread of demand, so demand itself causes no flow.
    """

    def __init__(self, layout: Layout) -> None:
        study, network = layout.study, layout.study.network
        self.layout = layout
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
        self._share = np.bincount(network.node, network.load_share)
        at_unit = np.equal.outer(
            np.arange(len(self._share)), [network.node_of(u.bus) for u in study.units]
        )
        per_unit = self._to_flow @ self._angles(at_unit - self._share[:, None])
        self.weights = per_unit @ layout.output_mw(np.eye(layout.width)).T
        forced = network.base_mva * network.susceptance * network.shift_rad
        self.shifted_mw = (
            self._to_flow @ self._angles(network.incidence.T @ forced) - forced[self.rated]
        )

    def _angles(self, injections: np.ndarray) -> np.ndarray:
        return np.insert(self._factors.solve(injections[1:]), 0, 0.0, axis=0)

    def cuts(self, x: np.ndarray) -> Cuts:
        """The tag of a cut is its position among the rated lines, and the flow's direction."""
        if not len(self.rated):
            return no_cuts(self.layout.width)
        flow = x @ self.weights.T + self.shifted_mw
        excess = np.abs(flow) - self.rating_mw
        cutoff = np.sort(excess, axis=1)[:, -_WORST_PER_NODE:][:, :1]
        node, line = np.nonzero((excess > _TOLERANCE_MW) & (excess >= cutoff))
        sign = np.sign(flow[node, line])
        least = sign * self.shifted_mw[line] - self.rating_mw[line]
        return Cuts(node, -sign[:, None] * self.weights[line], least, np.column_stack([line, sign]))

    def congestion(self, cuts: Cuts, multipliers: np.ndarray, nodes: int) -> np.ndarray:
        """What the limits add to the cost of one more MW at each bus: (nodes, buses)."""
        network = self.layout.study.network
        if not len(cuts.node):
            return np.zeros((nodes, len(network.buses)))
        rent = np.zeros((len(self.rated), nodes))
        np.add.at(rent, (cuts.tag[:, 0].astype(int), cuts.node), cuts.tag[:, 1] * multipliers)
        effect = self._angles(self._to_flow.T @ rent)
        return (self._share @ effect - effect)[network.node].T
