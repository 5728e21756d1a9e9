"""Σ u·H ≥ the least inertia, in each island."""

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.rules.rule import Commitments, Rule, at_each_row
from jaxdrsc.study.units import column


class Inertia(Rule):
    key, title = "inertia_mws", "the least inertia"

    def cuts(self, x: np.ndarray, precision: float) -> Cuts:
        own = self.members[:, self.study.is_source]
        return at_each_row(x, self.layout.row(online=self._shares * own), 1.0)

    def tightening(self, cuts: Cuts, x: np.ndarray) -> float:
        return 1 / self.limit

    def narrowed(self, options: Commitments) -> Commitments:
        return options.only(options.online @ self._shares >= 1 - 1e-7)

    @property
    def _shares(self) -> np.ndarray:
        return column(self.study.sources, "inertia_mws") / self.limit
