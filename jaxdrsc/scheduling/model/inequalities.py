"""The index's cuts with a term for each unit, so that they hold in any hour and in any model."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.strength import StrengthCuts
from jaxdrsc.study.model import Study

_NOTHING, _TRACE = 1e-12, 1e-7


class Inequalities(NamedTuple):
    """plants · equivalent_mw ≤ bound + sources · online, in the contingency `place`.

    Each was found at the point with the statuses `at_online` and the equivalent outputs `at_mw`.
    """

    place: np.ndarray
    plants: np.ndarray
    sources: np.ndarray
    bound: np.ndarray
    at_online: np.ndarray
    at_mw: np.ndarray

    def where(self, keep: np.ndarray) -> "Inequalities":
        return Inequalities(*(part[keep] for part in self))

    def loading(self, online: np.ndarray, equivalent_mw: np.ndarray) -> np.ndarray:
        """Points by inequalities: the left side over the right one."""
        allowed = (self.bound + online @ self.sources.T).clip(_NOTHING)
        return equivalent_mw @ self.plants.T / allowed


def no_inequalities(study: Study) -> Inequalities:
    plants, sources = np.zeros((0, len(study.farms))), np.zeros((0, len(study.sources)))
    return Inequalities(np.zeros(0, dtype=int), plants, sources, np.zeros(0), sources, plants)


def together(parts: Sequence[Inequalities]) -> Inequalities:
    return Inequalities(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def inequalities_of(
    strength: StrengthCuts, layout: Layout, cuts: Cuts, x: np.ndarray
) -> Inequalities:
    """Of the index's cuts that `strength` made at `x` while it kept their modes."""
    modes = strength.modes_of(cuts)
    cuts = cuts.where(np.array([mode is not None for mode in modes], dtype=bool))
    points = layout.points(x[cuts.node])
    plants = np.reshape([mode.strain for mode in modes if mode], points.power_mw.shape)
    sources = cuts.weights[:, layout["online"]]
    # A cut that allows no output at all is told by the trace of output that it turns away.
    at_mw = np.maximum(points.power_mw, _TRACE * layout.study.needs.capacity_mw.sum(axis=0))
    return Inequalities(cuts.number, plants, sources, -cuts.least, points.online, at_mw)


class LinearLimits(Stability):
    """These inequalities and no others, as an operator's own model would hold them."""

    is_conic = False

    def __init__(self, study: Study, rows: Inequalities) -> None:
        self.limit, self._rows = study.limit, rows
        self._blocks = rows.plants @ study.needs.capacity_mw.T

    def constraints(self, d: Decisions) -> list[cp.Constraint]:
        if not len(bound := self._rows.bound):
            return []
        left = d.now("need") @ self._blocks.T - d.now("online") @ self._rows.sources.T
        return [left <= np.broadcast_to(bound, left.shape)]

    def need_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        allowed = self._rows.bound + online @ self._rows.sources.T
        most = (allowed / self._blocks[:, 0].clip(_NOTHING)).min(axis=1, initial=np.inf)
        return np.zeros(len(online)), most
