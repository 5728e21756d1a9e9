"""Dispatch commitments under the AC equations, by the loop that proves every schedule stable."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.scheduling.ac.coupling import Coupling
from jaxdrsc.scheduling.ac.relaxation import AcRelaxation
from jaxdrsc.scheduling.ac.settling import Settling
from jaxdrsc.scheduling.model.balance import power_balance
from jaxdrsc.scheduling.model.cuts import LINE
from jaxdrsc.scheduling.model.layout import TYPICAL_PRICE
from jaxdrsc.scheduling.model.lines import LineLimits
from jaxdrsc.scheduling.model.problem import FAMILIES, Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.dispatch import ROUGH, Dispatch, dispatch
from jaxdrsc.scheduling.search.relaxation import Problem
from jaxdrsc.study.outages import Outage

# A missed Mvar or MVA first costs less than shedding, so that more machines are tried before any
# demand is shed for it. The last resort is a price that is far above that of shedding.
_MILD_OF_SHEDDING, _MILD_OF_TYPICAL, _STRICT_OF_SHEDDING = 0.2, 40.0, 30.0


class AcDispatch(NamedTuple):
    """`run` is None unless it meets everything. `relaxation` holds the last point either way."""

    run: Dispatch | None
    relaxation: AcRelaxation

    @property
    def missed(self) -> tuple[bool, float]:
        """One that came as far as the outages is nearer than any that did not."""
        violations, has_outages = self.relaxation.violations, self.relaxation.has_outages
        return not has_outages, float(violations.total.sum()) if violations else np.inf


class AcDispatcher:
    def __init__(self, window: Window, stability: Stability) -> None:
        self.window, self.stability, self.coupling = window, stability, Coupling(window)
        self._watched: dict[Outage, set[int]] = {}

    @cached_property
    def _problem(self) -> Problem:
        """The AC equations replace the balance and the ratings of the intact grid."""
        families = [family for family in FAMILIES if family is not power_balance]
        model = Model(self.window, self.stability.by_cuts(), families=families)
        model.lines = LineLimits(self.window.layout, holds_intact=False)
        return Problem.of(model, self.window)

    def take_cuts(self, linear: Problem) -> None:
        """Those of stability and the rules hold here too, and each saves a nonlinear solve."""
        cuts = linear.pool.binding()
        self._problem.pool.add(cuts.where(cuts.kind != LINE))

    def start_for(
        self, commitment: np.ndarray, seconds_left: Callable[[], float]
    ) -> Dispatch | None:
        """Some stable dispatch with no balance. Without one, the commitment breaks another rule."""
        return dispatch(self._problem, commitment, seconds_left, ROUGH)

    def __call__(
        self, start: np.ndarray, seconds_left: Callable[[], float], is_strict: bool = False
    ) -> AcDispatch:
        """`start` is a dispatch of the linear model, whose commitment is held."""
        layout = self.window.layout
        shed_cost = layout.study.settings.schedule.shed_cost
        typical = TYPICAL_PRICE * layout.cost_unit
        mild = min(_MILD_OF_SHEDDING * shed_cost, _MILD_OF_TYPICAL * typical)
        penalty = _STRICT_OF_SHEDDING * shed_cost if is_strict else mild
        with one_blas_thread():
            relaxation = AcRelaxation(self._problem, self.coupling, start, penalty)
            commitment = start[:, layout.switches].round()
            return AcDispatch(
                Settling(relaxation, commitment, self._watched, seconds_left)(), relaxation
            )
