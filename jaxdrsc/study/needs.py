"""How much grid strength the gfl units need."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxdrsc.study.converters.converter import Converter
from jaxdrsc.study.points import Points
from jaxdrsc.study.units import Unit, column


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

    @property
    def follows_output(self) -> bool:
        """Whether each block is a group, whose need is in proportion to its output."""
        return not self.scaling.size

    def equivalent_mw(self, points: Points) -> np.ndarray:
        power_mw = points.power_mw.clip(0)
        return power_mw + self.idle_share * (points.connected_mw - power_mw).clip(0)

    def points(self, online: np.ndarray, need: np.ndarray) -> Points:
        """Points with each block's need at this fraction of that at full output."""
        return Points.at_full_output(online, need @ self.capacity_mw)


def output_needs(groups: tuple[str, ...], capacity_mw: np.ndarray) -> Needs:
    count = capacity_mw.shape[1]
    return Needs(np.ones(count), np.zeros(count), np.zeros((count, 0)), groups, capacity_mw)


def converter_needs(
    farms: Sequence[Unit], converters: Sequence[Converter], converter_of: np.ndarray
) -> Needs:
    """A group is split into blocks where its units differ in converter, or in staying connected."""
    full, idle = (
        np.array([getattr(c, name) for c in converters])[converter_of] for name in ("full", "idle")
    )
    keys = [
        (unit.group, converters[kind].name, unit.stays_connected)
        for unit, kind in zip(farms, converter_of, strict=True)
    ]
    blocks = list(dict.fromkeys(keys))
    shared = Counter(group for group, *_ in blocks)
    names = (
        group if shared[group] == 1 else f"{group}, {converter}{', connected' * stays}"
        for group, converter, stays in blocks
    )
    members = np.array([[key == block for key in keys] for block in blocks])
    scaling = np.eye(len(converters))[converter_of]
    return Needs(full, idle / full, scaling, tuple(names), members * column(farms, "p_max_mw"))
