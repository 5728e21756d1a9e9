"""What a search has established: its incumbent, which is its best safe schedule, and its bound."""

import time
from threading import RLock

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.dispatch import FINE, ROUGH, Dispatch, dispatch
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.relaxation import Problem

# The solvers' own feasibility tolerance, and the dispatch's clearance, cost about this much.
_GAP_ROUND_OFF = 1e-6
# A search aims a little past its goal, since the dispatch then adds its clearance.
_GAP_SHARE = 0.9
# While the gap is wider than this, a rough dispatch is good enough to compare commitments.
_WIDE_GAP = 2e-3
# A dispatch may run on past the search's time for this long, and longer in a larger model.
_GRACE_S = 2.0
_S_PER_DECISION = 2e-4
# A search that ends with less time than this has run out of it.
_LAST_MOMENT_S = 0.1
# The search keeps back this multiple of a dispatch's time for the last one and its prices, but at
# most this share of its time. A large grid's prices need far more cuts than its dispatch.
_RESERVE = 3, 0.04
_LARGE_RESERVE = 8, 0.2


class Search:
    """Several threads may offer commitments and prove bounds at once."""

    def __init__(self, model: Model, window: Window, options: Options) -> None:
        self.model, self.window, self.options = model, window, options.started()
        self.budget = self.options.budget
        self.problem = Problem.of(model, window)
        self.goal = _GAP_SHARE * options.gap
        self.incumbent: Dispatch | None = None
        self.is_ended = self._ran_out = False
        self._bounds = [float(window.weight @ _cheapest_corner(window))]
        self._tried: set[bytes] = set()
        self._grace_s = _GRACE_S + _S_PER_DECISION * model.x.size
        self._reserve_s = min(_S_PER_DECISION * model.x.size / 5, options.time_limit / 25)
        self._lock = RLock()

    def seconds_left(self) -> float:
        """Less the time that the last dispatch and its prices will take."""
        left = self.budget.left() - self._reserve_s
        self._ran_out |= left <= _LAST_MOMENT_S
        return 0.0 if self.is_ended else left

    @property
    def cost(self) -> float:
        return self.incumbent.cost_per_h if self.incumbent else np.inf

    @property
    def bound(self) -> float:
        """+inf only if no schedule exists."""
        believable = self.cost + self.model.stability.looseness * self._size
        return min(max(bound for bound in self._bounds if bound <= believable), self.cost)

    @property
    def gap(self) -> float:
        return (self.cost - self.bound) / self._size if self.incumbent else np.inf

    @property
    def cutoff(self) -> float:
        """Nothing with this bound needs to be searched."""
        allowance = (self.goal + _GAP_ROUND_OFF / 2) * self._size
        return self.cost - allowance if self.incumbent else np.inf

    @property
    def solved(self) -> bool:
        return self.gap <= self.options.gap + _GAP_ROUND_OFF or self.bound == np.inf

    @property
    def is_stalled(self) -> bool:
        """Whether the methods came to an end with time left and the gap open."""
        return not (self.solved or self._ran_out or self.budget.left() <= self._reserve_s)

    def end(self) -> None:
        self.is_ended = True

    def is_over(self) -> bool:
        return self.solved or self.seconds_left() <= 0

    @property
    def _size(self) -> float:
        return max(abs(self.cost), self.window.layout.cost_unit)

    def prove(self, bound: float) -> None:
        """`bound` must hold for every schedule of the window."""
        with self._lock:
            if bound > self._bounds[-1] or self._bounds[-1] > self.cost:
                self._bounds.append(bound)
            if self.gap < _WIDE_GAP / 2:
                self.polish()
        if self.incumbent:
            self.options.progress(f"cost {self.cost:,.0f} per hour, gap {self.gap:.2%}")

    def offer(self, commitment: np.ndarray) -> None:
        """Dispatch a commitment, unless that was done before."""
        commitment = commitment.round() + 0.0
        if commitment.tobytes() in self._tried:
            return
        self._tried.add(commitment.tobytes())
        if self.problem.is_large:
            return self._dispatch(commitment, FINE)
        rough = self.incumbent is not None and self.gap > _WIDE_GAP
        self._dispatch(commitment, ROUGH if rough else FINE)
        if self.incumbent is None and self.model.stability.needs_cuts and self.seconds_left() <= 0:
            self._dispatch(commitment, ROUGH, 1)

    def polish(self) -> None:
        """Dispatch the incumbent to full precision, if it was dispatched in haste."""
        if (rough := self.incumbent) and rough.is_rough:
            self._dispatch(rough.x[:, self.window.layout.switches], FINE)
            with self._lock:
                if self.incumbent is rough:
                    self.incumbent = rough._replace(is_rough=False)

    def _dispatch(
        self, commitment: np.ndarray, clearance: float, rounds: int | None = None
    ) -> None:
        if self.budget.left_to_finish() <= 0:
            return
        began, was_running = time.monotonic(), not self.is_ended
        own_left = countdown(max(self.budget.left(), 0.0) + self._grace_s)

        def seconds_left() -> float:
            if was_running and self.is_ended:
                return 0.0
            return min(own_left(), self.budget.left_to_dispatch())

        found = dispatch(self.problem, commitment, seconds_left, clearance, self.cost, None, rounds)
        with self._lock:
            if found is None or found.cost_per_h >= self.cost:
                return
            self.incumbent = found
            multiple, share = _LARGE_RESERVE if self.problem.is_large else _RESERVE
            seconds = multiple * (time.monotonic() - began)
            self._reserve_s = min(seconds, share * self.options.time_limit)
        self.options.progress(f"cost {self.cost:,.0f} per hour, gap {self.gap:.2%}")


def _cheapest_corner(window: Window) -> np.ndarray:
    lower, upper = (bound[1:] * window.layout.cost for bound in window.bounds)
    return np.minimum(lower, upper).sum(axis=1)
