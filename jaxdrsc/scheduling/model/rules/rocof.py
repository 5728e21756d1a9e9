"""f₀·P_i ≤ 2·RoCoF·(Σ u·H − u_i·H_i), for the units i of each island that come nearest."""

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.rules.rule import Commitments, Rule
from jaxdrsc.study.units import column

_LARGEST_INFEEDS = 4


class Rocof(Rule):
    key, title = "rocof_hz_per_s", "the limit on RoCoF"

    def cuts(self, x: np.ndarray, precision: float) -> Cuts:
        layout, is_source = self.layout, self.study.is_source
        loss, units = x @ layout.infeed, []
        loss[:, is_source] += x[:, layout["online"]] * self._covered_mw
        for own in map(np.flatnonzero, self.members):
            units.append(own[np.argsort(-loss[:, own], axis=1)[:, :_LARGEST_INFEEDS]])
        unit, in_island = np.hstack(units).ravel(), self.study.in_island
        node = np.arange(len(x)).repeat(len(unit) // len(x))
        helps = (np.flatnonzero(is_source) != unit[:, None]) & (
            in_island[unit] @ in_island[is_source].T
        )
        weights = layout.row(online=self._covered_mw * helps) - layout.infeed[:, unit].T.toarray()
        size = column(self.study.units, "p_max_mw")[unit].clip(1)
        return Cuts(node, weights / size[:, None], np.zeros(len(node)), unit)

    def tightening(self, cuts: Cuts, x: np.ndarray) -> np.ndarray:
        return (cuts.weights * x)[:, self.layout["online"]].sum(axis=1) / self.limit

    def narrowed(self, options: Commitments) -> Commitments:
        covered = options.online * self._covered_mw
        total = covered.sum(axis=1)
        return options._replace(source_mw=total[:, None] - covered, farm_mw=total)

    @property
    def _covered_mw(self) -> np.ndarray:
        """The loss of infeed that each source's inertia allows."""
        frequency_hz = self.study.settings.rules.frequency_hz
        return 2 * self.limit / frequency_hz * column(self.study.sources, "inertia_mws")
