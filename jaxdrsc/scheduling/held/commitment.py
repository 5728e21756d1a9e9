"""A finished schedule's commitment, dispatched again under other stability constraints."""

from collections.abc import Callable
from copy import copy

import numpy as np

from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.dispatch import Dispatch, dispatch
from jaxdrsc.scheduling.search.relaxation import Problem
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points
from jaxdrsc.study.record import Record
from jaxdrsc.study.settings import Scenarios


class HeldCommitment:
    """The constraints must share their features. A cone is then held by cuts alone, so that
    CVXPY builds one model for all of them. A rolling run is held on the hours that it ran."""

    def __init__(self, study: Study, record: Record) -> None:
        self.study, self._record = in_one_window(study), record
        self._first: Problem | None = None

    def problem(self, stability: Stability) -> Problem:
        stability = stability.by_cuts()
        if self._first is None:
            layout = Layout(self.study, stability.products)
            window = Window(layout, self._record, initial_state(self.study))
            self._first = Problem.of(Model(window, stability), window)
            return self._first
        model = copy(self._first.model)
        model.stability = stability
        return Problem.of(model, self._first.window)

    @property
    def points(self) -> Points:
        run = self._record
        return self.study.needs.points(run.online[:, self.study.is_source], run.need)

    def switches(self, problem: Problem) -> np.ndarray:
        return problem.window.layout.commitment(self._record.online, self._record.power_mw)

    def dispatch(
        self, stability: Stability, seconds_left: Callable[[], float]
    ) -> tuple[Problem, Dispatch | None]:
        """None proves nothing about the commitment."""
        problem = self.problem(stability)
        with one_blas_thread():
            return problem, dispatch(problem, self.switches(problem), seconds_left)


def in_one_window(study: Study) -> Study:
    if not study.settings.schedule.window_h:
        return study
    return study.with_settings({"schedule.window_h": None, "scenarios": Scenarios().model_dump()})
