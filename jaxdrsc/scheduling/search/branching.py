"""Branch and cut. Unlike a MIP solver, it adds the stability cuts at every subproblem."""

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.relaxation import Relaxation, Relaxed
from jaxdrsc.study.units import column

_ROUNDS, _PRECISION = 3, 1e-3
_LEAF_ROUNDS, _FINEST = 200, 2e-8
_WHOLE = 1e-9


class Subproblem(NamedTuple):
    """`held` lists (integer, value) from the root down. The last moved its integer by `step`."""

    bound: float
    number: int
    held: tuple[tuple[int, int], ...] = ()
    step: float = 0.0


class BranchAndCut:
    """Best bound first. `relaxed` holds the statuses of the latest subproblem that was split."""

    def __init__(self, search: Search, relaxation: Relaxation, root: Relaxed) -> None:
        self.search, self.relaxation = search, relaxation
        self.relaxed = None if root.x is None else root.x[:, relaxation.layout["online"]]
        self._numbers = count(1)
        self._open, self._closed = [Subproblem(root.bound, 0)], np.inf
        self._failed = False
        self._pseudocosts = Pseudocosts(search, relaxation)

    @property
    def bound(self) -> float:
        """Over all that the relaxation allows. A subproblem that failed keeps its parent's."""
        return min(self._open[0].bound, self._closed) if self._open else self._closed

    @property
    def is_finished(self) -> bool:
        return not self._open

    @property
    def is_exhausted(self) -> bool:
        """Whether it is finished, and no subproblem was given up because its LP failed."""
        return self.is_finished and not self._failed

    def step(self) -> None:
        """Split or close the subproblem with the least bound."""
        children = self._branch(self._open[0])
        heapq.heappop(self._open)
        for child in children:
            heapq.heappush(self._open, child)
        self.search.prove(self.bound)

    def _branch(self, parent: Subproblem) -> list[Subproblem]:
        """Its two children with the likelier first, itself if time ran out, or none if closed."""
        bound, values = parent.bound, None
        if bound < self.search.cutoff:
            relaxed = self._solve(parent)
            bound = max(bound, relaxed.bound)
            if relaxed.x is not None and bound < self.search.cutoff:
                values = self.relaxation.integers(relaxed.x)
                self.relaxed = relaxed.x[:, self.relaxation.layout["online"]]
        if values is None or not _fractional(values).any():
            if bound < self.search.cutoff and self.search.seconds_left() <= 0:
                return [parent._replace(bound=bound)]
            self._closed = min(self._closed, bound)
            self._failed |= values is None and bound < self.search.cutoff
            return []
        is_open = _fractional(values)
        statuses = is_open & self.relaxation.is_status
        chosen = self._pseudocosts.choose(values, statuses if statuses.any() else is_open)
        sides = (1, 0) if values[chosen] > 0.3 else (0, 1)
        paths = [((*parent.held, (chosen, side)), abs(side - values[chosen])) for side in sides]
        return [Subproblem(bound, next(self._numbers), held, step) for held, step in paths]

    def _solve(self, node: Subproblem) -> Relaxed:
        """Roughly, unless the statuses come out whole: then as finely as the gap needs."""
        search, relaxation, seconds_left = self.search, self.relaxation, self.search.seconds_left
        held = np.full(len(relaxation.places[0]), np.nan)
        for integer, value in node.held:
            held[integer] = value
        relaxation.hold(held)
        relaxed = relaxation.solve(_ROUNDS, _PRECISION, seconds_left, search.cutoff)
        if node.held and np.isfinite([node.bound, relaxed.bound]).all():
            self._pseudocosts.learn(*node.held[-1], (relaxed.bound - node.bound) / node.step)
        precision, rounds = _PRECISION / 3, _LEAF_ROUNDS
        while (x := relaxed.x) is not None and relaxed.bound < search.cutoff and rounds:
            is_fractional = _fractional(relaxation.integers(x))[relaxation.is_status].any()
            if is_fractional or seconds_left() <= 0:
                break
            if relaxed.converged:
                search.offer(x[:, relaxation.layout.switches])
                if precision <= _FINEST:
                    break
                precision = max(precision / 30, _FINEST)
            relaxed = relaxation.solve(1, precision, seconds_left, search.cutoff)
            rounds = rounds - 1
        return relaxed


class Pseudocosts:
    """What moving each status has cost, by direction. An untried hour goes by its unit's others."""

    def __init__(self, search: Search, relaxation: Relaxation) -> None:
        layout = search.window.layout
        self._unit = relaxation.places[1] - layout["online"][0]
        sources = layout.study.sources
        by_cuts = search.model.stability.needs_cuts
        strength = 1 / column(sources, "x_pu") if by_cuts else column(sources, "p_max_mw") + 1
        self._size = np.append(strength, np.full(len(layout["charging"]), strength.min()))
        self._total, self._count = np.zeros((2, 2, len(self._unit)))

    def learn(self, integer: int, side: int, rate: float) -> None:
        self._total[side, integer] += max(rate, 0.0)
        self._count[side, integer] += 1

    def choose(self, values: np.ndarray, among: np.ndarray) -> int:
        """The fractional status that promises to raise the bound most on both sides."""
        score = np.ones(len(values))
        for total, tries, step in zip(self._total, self._count, (values, 1 - values), strict=True):
            per_size = (total / self._size[self._unit]).sum() / max(tries.sum(), 1) or 1.0
            summed, counted = (np.bincount(self._unit, a, len(self._size)) for a in (total, tries))
            by_unit = (summed + per_size * self._size) / (counted + 1)
            score *= (total + by_unit[self._unit]) / (tries + 1) * step
        return int(np.where(among, score, -np.inf).argmax())


def _fractional(values: np.ndarray) -> np.ndarray:
    return np.abs(values - values.round()) > _WHOLE
