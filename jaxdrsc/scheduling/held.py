"""One plan's commitment, dispatched again under other stability constraints."""

from copy import copy

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.dispatch import Dispatch, dispatch
from jaxdrsc.scheduling.search.relaxation import Problem
from jaxdrsc.study.model import Study

_HOLD_S = 60.0


class HeldCommitment:
    """The constraints must share their features. A cone is then held by cuts alone, so that
    CVXPY builds one model for all of them."""

    def __init__(self, study: Study, plan: Plan) -> None:
        assert plan.operation is not None
        self._study, self._operation = study, plan.operation
        self._first: Problem | None = None

    def dispatch(self, stability: Stability) -> tuple[Problem, Dispatch | None]:
        """None proves nothing about the commitment."""
        problem, run = self._problem(_by_cuts(stability)), self._operation
        commitment = problem.window.layout.commitment(run.online, run.power_mw)
        with one_blas_thread():
            return problem, dispatch(problem, commitment, countdown(_HOLD_S))

    def _problem(self, stability: Stability) -> Problem:
        if self._first is None:
            layout = Layout(self._study, stability.products)
            window = Window(layout, self._operation.tree, initial_state(self._study))
            self._first = Problem.of(Model(window, stability), window)
            return self._first
        model = copy(self._first.model)
        model.stability = stability
        return Problem.of(model, self._first.window)


def _by_cuts(stability: Stability) -> Stability:
    if not stability.is_conic or stability.limit == -float("inf"):
        return stability
    view = copy(stability)
    view.is_conic, view.needs_cuts = False, True
    return view
