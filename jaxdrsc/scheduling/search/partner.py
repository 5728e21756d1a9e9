"""HiGHS on the whole MIP, with a partner on the other core that looks for schedules.

By itself HiGHS can spend its first minute without a good one, and until then it fixes nothing.
"""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.runtime.usage import still_recorded
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.search.counts import Counted, size_classes
from jaxdrsc.scheduling.search.diving import dive
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.neighbourhoods import Neighbourhoods
from jaxdrsc.scheduling.search.presolve import reduce_program
from jaxdrsc.scheduling.search.relaxation import Relaxation
from jaxdrsc.scheduling.search.solvers import highs
from jaxdrsc.scheduling.search.solvers.answer import Exchange, Request

# A small problem is settled before the partner starts, so its result does not depend on timing.
_ALONE_S = 1.0
# A dive, a neighbourhood and a choice of machines may each take this long.
_STEP_S = 6.0
# Counts go first if there are so many statuses, and at most this share of as many counts.
_MANY_STATUSES = 1000
_FEW_COUNTS = 0.5
# HiGHS is stopped once its bound is within this share of the gap that was asked for.
_ENOUGH = 0.99
# The counts, and the choice of machines for them, are each solved to a share of that gap.
_OF_COUNTS = 0.5
_OF_CHOICE = 0.05


class _Turn(NamedTuple):
    """One run of HiGHS: on the whole program, or on its relaxation to counts."""

    exchange: Exchange
    counted: Counted | None = None


class Partnered:
    """For a `program` that leaves nothing to cuts."""

    def __init__(self, search: Search, program: Program) -> None:
        self.search, self.reduced = search, reduce_program(program)
        self.layout, self.places = search.window.layout, search.problem.integer_places(self.reduced)
        self._turn, self._taken = _Turn(Exchange()), set[bytes]()

    def solve(self) -> None:
        with ThreadPoolExecutor(1) as other_core:
            whole = other_core.submit(still_recorded(self._bound))
            try:
                if not wait([whole], _ALONE_S).done:
                    self._improve(whole)
                whole.result()
            except BaseException:
                self.search.end()
                raise

    def _bound(self) -> None:
        classes = size_classes(self.layout, self.places)
        if len(classes) > _MANY_STATUSES and classes.max() < _FEW_COUNTS * len(classes):
            self._run(_Turn(Exchange(), Counted(self.reduced.program, classes)))
        if not self.search.is_over():
            self._run(_Turn(Exchange()))

    def _run(self, turn: _Turn) -> None:
        """The bound that HiGHS gives on its way only says when to stop. Its last one is kept."""
        search, unit, (exchange, counted) = self.search, self.layout.cost_unit, turn
        program = counted.program if counted else self.reduced.program
        self._turn, half_left = turn, countdown(search.seconds_left() / 2)

        def is_over() -> bool:
            if search.is_over() or search.incumbent is None:
                return search.is_over()
            enough = search.cost - _ENOUGH * search.options.gap * abs(search.cost)
            # No bound from the counts can rise above a solution of theirs.
            is_futile = counted and half_left() <= 0 and self._best_found(turn) < enough
            return bool(exchange.bound * unit >= enough or is_futile)

        if counted:
            gap, start = _OF_COUNTS * search.options.gap, None
        else:
            gap, start = search.goal, search.incumbent and search.incumbent.x[self.places]
        request = Request(gap, search.seconds_left(), start, is_over, bool(counted), exchange)
        answer = highs.solve(program, request)
        search.prove(answer.bound * unit)
        for solution in answer.solutions[::-1][:2]:
            self._take(turn, solution)

    def _improve(self, whole: Future[None]) -> None:
        search = self.search
        relaxation = Relaxation(search.problem, search.problem.program)
        root = relaxation.resolve(search.seconds_left())
        search.prove(root.bound)
        if root.x is None:
            return
        dive(search, relaxation, min(_STEP_S, search.seconds_left() / 5))
        neighbourhoods = Neighbourhoods(search, _STEP_S)
        shared: tuple[object, object] = None, None
        while not (whole.done() or search.is_over()):
            if (turn := self._turn).exchange.found:
                self._take(turn, turn.exchange.found[-1])
            if (best := search.incumbent) is None:
                wait([whole], _ALONE_S)
            elif best is not shared[0] or turn is not shared[1]:
                shared = best, turn
                self._give(turn, best.x[self.places])
            else:
                neighbourhoods.improve(root.x[:, self.layout["online"]])

    def _cost(self, turn: _Turn, solution: np.ndarray) -> float:
        program = turn.counted.program if turn.counted else self.reduced.program
        return float(program.cost @ solution + program.offset) * self.layout.cost_unit

    def _best_found(self, turn: _Turn) -> float:
        return self._cost(turn, turn.exchange.found[-1]) if turn.exchange.found else np.inf

    def _take(self, turn: _Turn, solution: np.ndarray) -> None:
        search, solutions = self.search, [solution]
        if self._cost(turn, solution) >= search.cost:
            return
        if turn.counted:
            solutions = self._choose_machines(turn.counted, solution)
        for chosen in solutions[-1:]:
            x = search.model.nodes_of(self.reduced.expand(chosen))
            search.offer(x[:, self.layout.switches])

    def _choose_machines(self, counted: Counted, solution: np.ndarray) -> list[np.ndarray]:
        search, key = self.search, solution[counted.program.integer].round().astype(int).tobytes()

        def is_needless() -> bool:
            return search.solved or search.is_ended

        if key in self._taken or is_needless():
            return []
        self._taken.add(key)
        seconds = np.clip(search.seconds_left(), _ALONE_S, _STEP_S)
        request = Request(_OF_CHOICE * search.options.gap, seconds, None, is_needless, True)
        return highs.solve(counted.with_counts_of(solution), request).solutions

    def _give(self, turn: _Turn, integers: np.ndarray) -> None:
        """HiGHS takes only a whole solution of its own program."""
        program = self.reduced.program
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[program.integer] = upper[program.integer] = integers.round()
        held = reduce_program(program.with_bounds(lower, upper))
        for solution in highs.WarmLp(held.program).solve(self.search.seconds_left()).solutions:
            whole = held.expand(solution)
            turn.exchange.offered.append(
                turn.counted.from_original(whole) if turn.counted else whole
            )
