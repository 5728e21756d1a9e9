"""A least fault level F at a bus: B + diag(u/x) − F at that bus ⪰ 0, in each contingency."""

from functools import lru_cache

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts, joined, no_cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.rules.rule import Commitments, Rule
from jaxdrsc.scheduling.model.strength import StrengthCuts
from jaxdrsc.stability.contingencies import fault_levels
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.points import Points

_WHOLE, _FINEST, _ROUND_OFF = 1e-9, 1e-9, 5e-7
_MOST_REMEMBERED = 20_000


class FaultLevel(Rule):
    """It is on statuses alone, so the cuts and the proof of a commitment are found only once."""

    key, title = "fault_level_mva", "the least fault level"
    strength: StrengthCuts

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.cases, self.radius = fault_levels(self.study), safety_factor(self.study)
        self.strength = StrengthCuts(self.cases)
        self._cuts_of = lru_cache(_MOST_REMEMBERED)(self._cuts_of_commitment)
        self._is_proven = lru_cache(_MOST_REMEMBERED)(self._prove)

    def cuts(self, x: np.ndarray, precision: float) -> Cuts:
        online, parts = x[:, self.layout["online"]], [no_cuts(self.layout.width)]
        is_whole = np.abs(online - online.round()).max(axis=1) < _WHOLE
        if len(nodes := np.flatnonzero(~is_whole)):
            cuts = self.strength(self.layout, x[nodes], self.radius, precision, False)
            parts.append(cuts._replace(node=nodes[cuts.node]))
        for node in np.flatnonzero(is_whole):
            cuts = self._cuts_of((online[node] > 0.5).tobytes())
            parts.append(cuts._replace(node=cuts.node + node))
        return joined(parts)

    def tightening(self, cuts: Cuts, x: np.ndarray) -> np.ndarray:
        return 1 / np.array([*self.limit.values()])[cuts.number % len(self.limit)]

    def narrowed(self, options: Commitments) -> Commitments:
        rows = np.flatnonzero(options.most_need >= 0)
        allowed = np.zeros(len(options.online), dtype=bool)
        if len(rows):
            ratios = self.cases.ratios(self._points(options.online[rows]), self.radius, 1.0)
            allowed[rows] = ratios.min(axis=1) >= 1 - 1e-7
        return options.only(allowed)

    def is_proven(self, x: np.ndarray) -> bool:
        return all(self._is_proven(row.tobytes()) for row in x[:, self.layout["online"]] > 0.5)

    def explain(self, online: np.ndarray) -> str:
        _, (multiple,), (place,), (pattern,) = self.cases.least(
            self._points(online[None]), self.radius
        )
        if multiple >= 1:
            return ""
        (bus, asked), outage = [*self.limit.items()][pattern], self.cases[place].outage_name
        return (
            f"; with every available source online, bus {bus} has {multiple * asked:,.0f} of "
            f"{asked:,g} MVA at the worst "
            f"reactances{f' after the outage of {outage}' if outage else ''}"
        )

    def _points(self, online: np.ndarray) -> Points:
        return self.layout.points(self.layout.row(online=online))

    def _cuts_of_commitment(self, statuses: bytes) -> Cuts:
        x = self.layout.row(online=np.frombuffer(statuses, bool)[None])
        return self.strength(self.layout, x, self.radius, _FINEST, True)

    def _prove(self, statuses: bytes) -> bool:
        points, enough = self._points(np.frombuffer(statuses, bool)[None]), 1 - _ROUND_OFF
        return bool(self.cases.least(points, self.radius, enough).proven[0] >= enough)
