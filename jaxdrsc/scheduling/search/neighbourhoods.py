"""Large neighbourhood search: hold most of the incumbent's statuses, and solve for the rest."""

import numpy as np

from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.outer import mip_round
from jaxdrsc.scheduling.search.relaxation import Relaxation

_LEAST_S, _PATIENCE = 1.5, 6
_CUT_ROUNDS, _PRECISION, _GAP = 6, 1e-3, 3e-4


class Neighbourhoods:
    """Each kind grows when it is solved in time, and shrinks when it is not."""

    def __init__(self, search: Search, root_s: float) -> None:
        """`root_s` is the time that the relaxation and its dive took, which sets the pace."""
        self.search, self.fruitless = search, 0
        most_s = max(search.seconds_left() / 8, _LEAST_S)
        self._seconds = float(np.clip(0.7 * root_s, _LEAST_S, most_s))
        self._rng = np.random.default_rng(0)
        self._kinds = (self._disputed, self._some_units, self._some_hours)
        self._sizes, self._turn = [0.2, 0.12, 0.3], 0

    def improve(self, relaxed: np.ndarray) -> None:
        """Search one neighbourhood. `relaxed` holds a relaxation's statuses."""
        best, kind, before = self.search.incumbent, self._turn % len(self._kinds), self.search.cost
        assert best is not None
        layout = self.search.window.layout
        online, modes = best.x[:, layout["online"]], np.nan * best.x[:, layout["charging"]]
        free = self._kinds[kind](online, np.abs(online - relaxed), self._sizes[kind])
        seconds = self._seconds * (1 + self.fruitless // _PATIENCE)
        in_time = self._solve(np.hstack([np.where(free, np.nan, online), modes]), seconds)
        self._sizes[kind] = min(self._sizes[kind] * (1.2 if in_time else 0.8), 1.0)
        self.fruitless = 0 if self.search.cost < before else self.fruitless + 1
        self._turn += 1

    def _solve(self, held: np.ndarray, seconds: float) -> bool:
        """Its own relaxation goes first, to put the cuts that it needs into the pool."""
        search, problem, left = self.search, self.search.problem, countdown(seconds)
        good_enough = min(search.cutoff, search.cost - _GAP * abs(search.cost))
        relaxation = Relaxation(problem, problem.restricted(problem.program, held))
        relaxed = relaxation.solve(_CUT_ROUNDS, _PRECISION, search.seconds_left, good_enough)
        if relaxed.bound >= good_enough:
            return True
        program = problem.restricted(problem.capped, held)
        while not search.is_over():
            turn_s = min(max(left(), seconds / 3), search.seconds_left())
            solved = mip_round(search, program, _GAP, turn_s, quick=True)
            if solved.settled or solved.bound >= good_enough:
                return True
            if left() <= 0:
                break
        return False

    def _disputed(self, online: np.ndarray, differences: np.ndarray, size: float) -> np.ndarray:
        """Where the relaxation and the incumbent differ, over a span of hours."""
        return (differences > 1e-3) & self._span(min(5 * size, 1.0))

    def _some_units(self, online: np.ndarray, differences: np.ndarray, size: float) -> np.ndarray:
        """In all hours. Units that either solution uses are the likeliest."""
        weight = 0.05 + differences.max(axis=0) + 0.5 * online.max(axis=0)
        weight[[unit.must_run for unit in self.search.window.layout.study.sources]] = 1e-9
        rank = np.argsort(np.argsort(self._rng.exponential(size=len(weight)) / weight))
        return np.broadcast_to(rank < max(size * len(weight), 2), online.shape)

    def _some_hours(self, online: np.ndarray, differences: np.ndarray, size: float) -> np.ndarray:
        return np.broadcast_to(self._span(size), online.shape)

    def _span(self, share: float) -> np.ndarray:
        depth = self.search.window.tree.depth[:, None]
        hours = max(round(share * (depth.max() + 1)), 1)
        middle = self._rng.integers(depth.max() + 1)
        first = np.clip(middle - hours // 2, 0, depth.max() + 1 - hours)
        return (depth >= first) & (depth < first + hours)
