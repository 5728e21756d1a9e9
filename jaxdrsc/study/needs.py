"""How much grid strength the gfl units need."""

from dataclasses import dataclass

import numpy as np

from jaxdrsc.study.points import Points


@dataclass(frozen=True, eq=False)
class Needs:
    """A unit needs `per_mw` MVA for each MW of *equivalent output*, times its converter's factor.

    Equivalent output is the full output that would need as much: what the unit gives, plus
    `idle_share` of the capacity that is connected but idle. `scaling` is units by the factors in p.
    For gSCR and SCR it is the output itself, and there is no factor.

    The equivalent outputs of one *block* keep the proportions of its row of `capacity_mw`.
    """

    per_mw: np.ndarray
    idle_share: np.ndarray
    scaling: np.ndarray
    blocks: tuple[str, ...]
    capacity_mw: np.ndarray

    def equivalent_mw(self, points: Points) -> np.ndarray:
        power_mw = points.power_mw.clip(0)
        return power_mw + self.idle_share * (points.connected_mw - power_mw).clip(0)

    def points(self, online: np.ndarray, need: np.ndarray) -> Points:
        """Points with each block's need at this fraction of that at full output."""
        return Points.at_full_output(online, need @ self.capacity_mw)


def output_needs(groups: tuple[str, ...], capacity_mw: np.ndarray) -> Needs:
    count = capacity_mw.shape[1]
    return Needs(np.ones(count), np.zeros(count), np.zeros((count, 0)), groups, capacity_mw)
