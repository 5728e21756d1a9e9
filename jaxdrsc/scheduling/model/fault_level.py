"""A least fault level F at a bus: B + diag(u/x) − F at that bus ⪰ 0, after each outage too.

A bus's impedance is concave in the reactances, so the worst point that is found has no rival.
"""

import numpy as np

from jaxdrsc.scheduling.model.cuts import RULES, Cuts, joined, no_cuts, tags
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.modes import Points, Shapes, outage_inequalities
from jaxdrsc.stability.outages.contingencies import fault_levels
from jaxdrsc.uncertainty.ambiguity import safety_factor

_WHOLE, _FINEST = 1e-9, 1e-9
_MOST_REMEMBERED = 20_000


class FaultLevel:
    """The rule is on statuses alone, so the cuts of a whole commitment are found only once."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._known = layout, dict[bytes, Cuts]()
        self.cases, self.asked = fault_levels(layout.study)

    def cuts(self, x: np.ndarray, precision: float, shapes: Shapes | None) -> Cuts:
        online = x[:, self.layout["online"]]
        is_whole = np.abs(online - online.round()).max(axis=1) < _WHOLE
        parts = [no_cuts(self.layout.width)]
        if len(nodes := np.flatnonzero(~is_whole)):
            found = self._separate(online[nodes], precision, False, shapes)
            parts.append(found._replace(node=nodes[found.node]))
        for node in np.flatnonzero(is_whole):
            status = online[[node]].round() + 0.0
            if (known := self._known.get(status.tobytes())) is None:
                known = self._separate(status, _FINEST, True, shapes)
                if len(self._known) < _MOST_REMEMBERED:
                    self._known[status.tobytes()] = known
            parts.append(known._replace(node=known.node + node))
        return joined(parts)

    def may_hold(self, online: np.ndarray) -> np.ndarray:
        """False for each commitment that is shown to break the rule."""
        ratios = self.cases.screen.ratios(*self._points(online), 1.0)
        return ratios.reshape(len(online), -1).min(axis=1) >= 1 - 1e-7

    def _points(self, online: np.ndarray) -> Points:
        """One for each row and bus."""
        statuses = online.repeat(len(self.asked), axis=0)
        radii = np.full(len(statuses), safety_factor(self.layout.study))
        return Points(statuses, np.tile(self.asked, (len(online), 1)), radii)

    def _separate(
        self, online: np.ndarray, precision: float, thorough: bool, shapes: Shapes | None
    ) -> Cuts:
        points, parts = self._points(online), [no_cuts(self.layout.width)]
        for found in outage_inequalities(self.cases, points, 1.0, precision, thorough, modes=1):
            node, bus = np.divmod(found.row, len(self.asked))
            size = (found.strain * self.asked[bus]).sum(axis=1)
            weights = self.layout.row(online=found.strength / size[:, None])
            least = 1 - found.constant / size
            parts.append(Cuts(node, weights, least, tags(RULES["fault_level_mva"], bus)))
            if shapes:
                outage, modes = self.cases.outages[found.outage], found.shape / size[:, None] ** 0.5
                shapes.note(parts[-1], self.cases.study, outage, modes)
        return joined(parts)
