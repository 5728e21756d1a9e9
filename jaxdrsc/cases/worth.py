"""The multipliers of a finished schedule, found when they are first asked for."""

from dataclasses import dataclass, field

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.plan import Operation
from jaxdrsc.scheduling.search.multipliers import Multipliers, multipliers
from jaxdrsc.study.model import Study
from jaxdrsc.study.settings import Scenarios

SECONDS, MOST_NODES = 60.0, 744


@dataclass(frozen=True, eq=False)
class Worth:
    """`radius` is that of the true gSCR which the case aims at, if any. `fitted` is what it held.

    A fitted index knows no buses or outages, so those are valued under the true one.
    """

    study: Study
    operation: Operation
    radius: float | np.ndarray | None
    fitted: Stability | None
    _known: dict[tuple[bool, bool], Multipliers] = field(default_factory=dict, init=False)

    def of_rules(self, held: bool) -> dict[str, np.ndarray]:
        return self._multipliers(held, self.fitted is None).rules

    def of_outages(self) -> np.ndarray:
        return self._multipliers(True, True).outages

    def of_strength(self, held: bool) -> np.ndarray:
        return self._multipliers(held, True).strength

    @property
    def failed(self) -> bool:
        """Whether any that were asked for are NaN."""
        return any(np.isnan(found.strength).any() for found in self._known.values())

    def _multipliers(self, held: bool, true: bool) -> Multipliers:
        if (held, true) not in self._known:
            found = self._solve(held, true) if len(self.operation.tree) <= MOST_NODES else None
            self._known[held, true] = found or self._unknown()
        return self._known[held, true]

    def _solve(self, held: bool, true: bool) -> Multipliers | None:
        study, run, constraint = in_one_window(self.study), self.operation, self.fitted
        if true and self.radius is not None and study.is_gscr:
            constraint = ExactConstraint(study, self.radius)
        constraint = constraint or Stability()
        window = Window(Layout(study, constraint.products), run.tree, initial_state(study))
        commitment = window.layout.commitment(run.online, run.power_mw) if held else None
        if commitment is not None:
            commitment[:, window.layout["charging"]] = np.nan
        with one_blas_thread():
            return multipliers(Model(window, constraint), window, commitment, countdown(SECONDS))

    def _unknown(self) -> Multipliers:
        study, blank = self.study, np.full(len(self.operation.tree), np.nan)
        tables = (np.outer(blank, np.ones(len(a))) for a in (study.outages, study.network.buses))
        return Multipliers(dict.fromkeys(study.settings.rules.in_force, blank), *tables)


def in_one_window(study: Study) -> Study:
    """A rolling run is valued on the hours that it ran."""
    if not study.settings.schedule.window_h:
        return study
    return study.with_settings({"schedule.window_h": None, "scenarios": Scenarios().model_dump()})
