"""The least index within a radius, intact or after any listed outage."""

import numpy as np

from jaxdrsc.stability.outages.contingencies import secured
from jaxdrsc.stability.worst_point.least import LeastIndex
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT, Outage
from jaxdrsc.study.views import after


class SecureLeast:
    """A value after an outage is multiplied by limit/security limit, so one limit judges all."""

    def __init__(self, study: Study) -> None:
        self.study, self._least = study, {INTACT: LeastIndex(study)}
        self._views = {INTACT: study}

    def __call__(
        self, online: np.ndarray, power_mw: np.ndarray, radius: float, enough: float = np.inf
    ) -> tuple[np.ndarray, list[Outage]]:
        """For each row, the value as `LeastIndex` gives it, and the outage at which it is taken."""
        study, intact = self.study, self._least[INTACT](online, power_mw, radius, enough)
        if not study.outages:
            return intact, [INTACT] * len(intact)
        scale = study.limit / study.security_limit
        proof, worst = secured(study).least(online, power_mw, radius, enough / scale)
        outaged = np.where(proof.proven >= enough / scale, enough, scale * proof.proven)
        is_worse = outaged < intact * (1 - 1e-9)
        outages = [study.outages[i] if w else INTACT for i, w in zip(worst, is_worse, strict=True)]
        return np.minimum(intact, outaged), outages

    def after(
        self, outage: Outage, online: np.ndarray, power_mw: np.ndarray, radius: float
    ) -> float:
        """The value of one point after one outage."""
        if outage not in self._least:
            self._least[outage] = LeastIndex(self.view(outage))
        return float(
            self._least[outage](*outage.surviving(online[None], power_mw[None]), radius)[0]
        )

    def view(self, outage: Outage) -> Study:
        if outage not in self._views:
            self._views[outage] = after(self.study, outage, rescaled=True)
        return self._views[outage]
