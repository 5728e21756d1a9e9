"""HiGHS on the whole MIP, with a partner on the other core that looks for schedules.

By itself HiGHS can spend its first minute without a good one, and until then it fixes nothing.
"""

from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.diving import dive
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.neighbourhoods import Neighbourhoods
from jaxdrsc.scheduling.search.presolve import reduce_program
from jaxdrsc.scheduling.search.relaxation import Relaxation
from jaxdrsc.scheduling.search.solvers import highs
from jaxdrsc.scheduling.search.solvers.outcome import Exchange, Request

# A small problem is settled before the partner starts, so its result does not depend on timing.
_ALONE_S = 1.0
_DIVE_S, _NEIGHBOURHOOD_S = 6.0, 6.0


class Partnered:
    """For a `program` that leaves nothing to cuts."""

    def __init__(self, search: Search, program: Program) -> None:
        self.search, self.reduced, self.exchange = search, reduce_program(program), Exchange()
        self.layout, self.places = search.window.layout, search.problem.integer_places(self.reduced)

    def solve(self) -> None:
        with ThreadPoolExecutor(1) as other_core:
            whole = other_core.submit(self._solve_whole)
            try:
                if not wait([whole], _ALONE_S).done:
                    self._improve(whole)
                whole.result()
            except BaseException:
                self.search.end()
                raise

    def _solve_whole(self) -> None:
        """The bound that HiGHS gives on its way only says when to stop. Its last one is kept."""
        search, unit = self.search, self.layout.cost_unit

        def is_over() -> bool:
            return search.is_over() or self.exchange.bound * unit >= search.cutoff

        start = search.incumbent and search.incumbent.x[self.places]
        request = Request(search.goal, search.seconds_left(), start, is_over, False, self.exchange)
        outcome = highs.solve(self.reduced.program, request)
        for solution in outcome.solutions[::-1][:2]:
            self._take(solution)
        search.prove(outcome.bound * unit)

    def _improve(self, whole: Future[None]) -> None:
        search = self.search
        relaxation = Relaxation(search.problem, search.problem.program)
        root = relaxation.resolve(search.seconds_left())
        search.prove(root.bound)
        if root.x is None:
            return
        dive(search, relaxation, min(_DIVE_S, search.seconds_left() / 5))
        neighbourhoods, shared = Neighbourhoods(search, _NEIGHBOURHOOD_S), None
        while not (whole.done() or search.is_over()):
            if self.exchange.found:
                self._take(self.exchange.found[-1])
            if (best := search.incumbent) is None:
                wait([whole], _ALONE_S)
            elif best is not shared:
                shared = best
                self._give(best.x[self.places])
            else:
                neighbourhoods.improve(root.x[:, self.layout["online"]])

    def _take(self, solution: np.ndarray) -> None:
        program = self.reduced.program
        if (program.cost @ solution + program.offset) * self.layout.cost_unit < self.search.cost:
            x = self.search.model.nodes_of(self.reduced.expand(solution))
            self.search.offer(x[:, self.layout.switches])

    def _give(self, integers: np.ndarray) -> None:
        """HiGHS takes only a whole solution of its own program."""
        program = self.reduced.program
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[program.integer] = upper[program.integer] = integers.round()
        held = reduce_program(program.with_bounds(lower, upper))
        for solution in highs.WarmLp(held.program).solve(self.search.seconds_left()).solutions:
            self.exchange.offered.append(held.expand(solution))
