"""The linear relaxation as a source of cheap cuts, of a bound, and of a first commitment."""

import numpy as np

from jaxdrsc.scheduling.model.program import Outcome, Program
from jaxdrsc.scheduling.search.ledger import Ledger
from jaxdrsc.scheduling.search.solvers.highs import WarmLp

_ROUNDS, _STALL = 60, 1e-4
_FIXED_A_STEP = 0.15
# One unit too many costs a little, and one too few sheds demand, so the dive leans upwards.
_UPWARDS = 15
_WHOLE = 1e-6


class Relaxation:
    def __init__(self, ledger: Ledger, program: Program) -> None:
        self.ledger, self.program = ledger, program
        self._lp = WarmLp(ledger.tightened(program))

    def tighten(self) -> float:
        """Add cuts until the bound stalls, or a fifth of the time is gone. Returns the bound."""
        bound, stop_at = -np.inf, 0.8 * self.ledger.seconds_left
        for _ in range(_ROUNDS):
            outcome, cut = self._solve(keep_cuts=True)
            gain, bound = outcome.bound - bound, max(bound, outcome.bound)
            if not cut or gain < _STALL * abs(bound) or self.ledger.seconds_left < stop_at:
                break
        return bound

    def dive(self) -> None:
        """Fix the nearest-to-whole statuses a few at a time, and offer the commitment reached.

        A MIP solver's own heuristics do not see the cuts that are still missing. This one does.
        Once its share of the time is gone, it rounds everything up.
        """
        ledger, statuses = self.ledger, self.program.integer
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        slow = np.isin(statuses, ledger.model.statuses[:, ledger.model.layout.slow])
        hurry_at = 0.85 * ledger.seconds_left
        while ledger.seconds_left > 0 and (outcome := self._solve(False)[0]).solutions:
            values = outcome.solutions[0][statuses]
            open_ = np.abs(values - values.round()) > _WHOLE
            if not open_.any():
                ledger.offer(values.reshape(ledger.model.statuses.shape))
                return
            first = np.flatnonzero(open_ & slow if (open_ & slow).any() else open_)
            nearest = first[np.argsort(np.minimum(_UPWARDS * values[first], 1 - values[first]))]
            chosen = nearest[: int(np.ceil(_FIXED_A_STEP * len(first)))]
            lower[statuses[chosen]] = upper[statuses[chosen]] = (
                _UPWARDS * values[chosen] > 1 - values[chosen]
            )
            if ledger.seconds_left < hurry_at:
                lower[statuses[values > _WHOLE]] = upper[statuses[values > _WHOLE]] = 1
            self._lp.bound(lower, upper)

    def _solve(self, keep_cuts: bool) -> tuple[Outcome, bool]:
        """Solve, add the cuts that the solution breaks, and say whether there were any."""
        ledger = self.ledger
        outcome = self._lp.solve(ledger.seconds_left)
        if not outcome.solutions:
            return outcome, False
        cuts = ledger.separate(ledger.model.nodes_of(outcome.solutions[0]), keep_cuts)
        self._lp.add(cuts.matrix(len(ledger.window.tree)), cuts.least)
        return outcome, len(cuts.node) > 0
