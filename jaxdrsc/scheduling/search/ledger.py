"""What a search has established: its best safe schedule, its proven bound, and its cuts."""

import time

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.model.cuts import Cuts, joined, no_cuts
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.program import Program
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.dispatch import Dispatch, dispatch
from jaxdrsc.scheduling.search.options import Options

# The solvers' own feasibility tolerance, and the dispatch's clearance, cost about this much.
_GAP_ROUND_OFF = 1e-6


def relative_gap(cost: float, bound: float) -> float:
    return max(cost - bound, 0.0) / max(abs(cost), 1.0)


class Ledger:
    def __init__(self, model: Model, window: Window, options: Options) -> None:
        self.model, self.window, self.options = model, window, options
        self.best: Dispatch | None = None
        self.bound = float(window.weight @ _cheapest_corner(window))
        self.exhausted = False
        self._deadline = time.monotonic() + options.time_limit
        self._dispatch_s = 0.0
        self._cuts = no_cuts(window.layout.width)
        self._dispatched: dict[bytes, bool] = {}
        self._excluded: list[np.ndarray] = []

    @property
    def seconds_left(self) -> float:
        """Less the time that dispatching a last incumbent will take."""
        return self._deadline - time.monotonic() - 2 * self._dispatch_s

    @property
    def gap(self) -> float:
        return relative_gap(self.best.cost_per_h, self.bound) if self.best else np.inf

    @property
    def solved(self) -> bool:
        proven = self.gap <= self.options.gap + _GAP_ROUND_OFF
        return proven or self.exhausted or self.bound == np.inf

    @property
    def over(self) -> bool:
        return self.solved or self.seconds_left <= 0

    @property
    def start(self) -> np.ndarray | None:
        return self.best.x[:, self.window.layout["online"]].ravel() if self.best else None

    def prove(self, bound: float) -> None:
        self.bound = max(self.bound, min(bound, self.best.cost_per_h if self.best else np.inf))
        if self.best:
            self.options.progress(f"cost {self.best.cost_per_h:,.0f} per hour, gap {self.gap:.2%}")

    def offer(self, online: np.ndarray) -> bool:
        """Dispatch a commitment and keep it if it is the best. Says whether it can be run."""
        online = online.round() + 0.0
        if online.tobytes() not in self._dispatched:
            began = time.monotonic()
            found = dispatch(self.model, self.window, online)
            self._dispatch_s = time.monotonic() - began
            self._dispatched[online.tobytes()] = found is not None
            if found and (self.best is None or found.cost_per_h < self.best.cost_per_h):
                self.best = found
        return self._dispatched[online.tobytes()]

    def separate(self, x: np.ndarray, keep: bool = True) -> Cuts:
        """The cuts that `x` breaks. Those kept go into every later MIP."""
        found = (self.model.lines.cuts(x), self.model.stability.cuts(self.window.layout, x))
        cuts = joined([part.untagged() for part in found])
        if keep:
            self._cuts = joined([self._cuts, cuts])
        return cuts

    def exclude(self, online: np.ndarray) -> None:
        """Rule out a commitment that is feasible only within the MIP solver's tolerance."""
        self._excluded.append(online.round().ravel())

    def tightened(self, program: Program) -> Program:
        program = program.with_rows(self._cuts.matrix(len(self.window.tree)), self._cuts.least)
        for online in self._excluded:
            places = (np.zeros(len(online), dtype=int), self.model.statuses.ravel())
            program = program.with_rows(sp.csr_array((1 - 2 * online, places)), 1 - online.sum())
        return program


def _cheapest_corner(window: Window) -> np.ndarray:
    lower, upper = (bound[1:] * window.layout.cost for bound in window.bounds)
    return np.minimum(lower, upper).sum(axis=1)
