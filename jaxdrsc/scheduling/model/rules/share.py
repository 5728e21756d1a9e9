"""What all but synchronous machines give ≤ share × what all units give, in each island."""

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.rules.rule import Commitments, Rule, at_each_row


class NonSynchronousShare(Rule):
    """Its unit is a percentage point."""

    key, title = "non_synchronous_share", "the limit on the non-synchronous share"

    def cuts(self, x: np.ndarray, precision: float) -> Cuts:
        is_inverter = np.array([unit.kind != "sg" for unit in self.study.units])
        return at_each_row(x, (self.members * (self.limit - is_inverter)) @ self._given.T, 0.0)

    def tightening(self, cuts: Cuts, x: np.ndarray) -> np.ndarray:
        return (x @ self._given * self.members[cuts.number]).sum(axis=1) / 100

    def narrowed(self, options: Commitments) -> Commitments:
        return options._replace(share=self.limit)

    @property
    def _given(self) -> sp.csr_array:
        """Decisions by units: output as a fraction of typical demand."""
        return self.layout.output.maximum(0) / max(float(self.study.profiles.demand_mw.mean()), 1.0)
