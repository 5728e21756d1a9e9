"""What the scheduler returns for one case."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto

import numpy as np

from jaxdrsc.scheduling.model.tree import Tree


class Reason(StrEnum):
    """Why solving ended. docs/scheduling.md explains each."""

    GAP_PROVEN = auto()
    INFEASIBLE = auto()
    WINDOW_INFEASIBLE = auto()
    TIME_LIMIT = auto()
    STALLED = auto()
    SOLVER_FAILED = auto()
    FIT_FAILED = auto()
    REJECTED = auto()
    PIECES_INFEASIBLE = auto()
    PASS_LIMIT = auto()
    LOOSE_BOUND = auto()
    COMMITMENT_HELD = auto()
    REFUSED = auto()
    AC_LOCAL = auto()
    AC_NOT_FOUND = auto()
    NOT_AUDITED = auto()


_STATUSES = {
    Reason.GAP_PROVEN: "optimal",
    Reason.INFEASIBLE: "infeasible",
    Reason.WINDOW_INFEASIBLE: "infeasible",
}


@dataclass(frozen=True, eq=False)
class Operation:
    """A row for each node of `tree`. Columns are units in file order, blocks for the need, or buses
    for the price."""

    tree: Tree
    online: np.ndarray
    power_mw: np.ndarray
    need: np.ndarray
    energy_price: np.ndarray
    stability_price: np.ndarray
    q_mvar: np.ndarray | None = None
    v_pu: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """`cost_per_h` is None without a whole schedule; `operation` then holds any finished hours.

    A rolling run has the worst gap of its windows and no bound, since it is not one problem.
    One that `fails_anyway` is known to be infeasible without its stability constraint too.
    """

    reason: Reason
    cost_per_h: float | None = None
    gap: float | None = None
    bound_per_h: float | None = None
    operation: Operation | None = None
    step_seconds: tuple[float, ...] = ()
    message: str = ""
    fails_anyway: bool = False

    @property
    def status(self) -> str:
        """`time_limit` stands for every ending that proves nothing."""
        return _STATUSES.get(self.reason, "time_limit")

    @property
    def is_finished(self) -> bool:
        """Whether more time would change nothing."""
        return self.reason in (*_STATUSES, Reason.AC_LOCAL, Reason.AC_NOT_FOUND)

    def ended(self, reason: Reason, message: str) -> "Plan":
        return replace(self, reason=reason, message=message)

    def bounded_by(self, looser: "Plan", goal: float, message: str) -> "Plan":
        """For a plan of a tightened problem, whose own bound says nothing of the real one."""
        if self.operation and self.operation.v_pu is not None:  # under AC neither has a bound
            is_cut_short = looser.reason == Reason.TIME_LIMIT
            return self.ended(Reason.TIME_LIMIT if is_cut_short else Reason.AC_LOCAL, "")
        bound, gap = looser.bound_per_h, self.gap
        if bound is not None and self.cost_per_h is not None:
            gap = max(self.cost_per_h - bound, 0.0) / (abs(self.cost_per_h) or 1.0)
            if gap <= goal:
                return replace(self.ended(Reason.GAP_PROVEN, ""), gap=gap, bound_per_h=bound)
        reason = Reason.TIME_LIMIT if looser.reason == Reason.TIME_LIMIT else Reason.LOOSE_BOUND
        return replace(self.ended(reason, message), gap=gap, bound_per_h=bound)
