"""What one solve of the unit commitment gives."""

from dataclasses import dataclass, replace

from jaxdrsc.scheduling.endings import Reason, outcome_of, status_of
from jaxdrsc.study.record import Record


@dataclass(frozen=True, eq=False)
class Plan:
    """`cost_per_h` is None without a whole schedule; `record` then holds any finished hours.

    A rolling run has the worst gap of its windows and no bound, since it is not one problem.
    One that `fails_anyway` is known to be infeasible without its stability constraint too.
    """

    reason: Reason
    cost_per_h: float | None = None
    gap: float | None = None
    bound_per_h: float | None = None
    record: Record | None = None
    step_seconds: tuple[float, ...] = ()
    message: str = ""
    fails_anyway: bool = False

    @property
    def status(self) -> str:
        return status_of(self.reason)

    @property
    def outcome(self) -> str:
        return outcome_of(self.status, self.reason, self.cost_per_h)

    @property
    def is_finished(self) -> bool:
        """Whether more time would change nothing."""
        return self.status != "time_limit" or self.reason in (Reason.AC_LOCAL, Reason.AC_NOT_FOUND)

    def ended(self, reason: Reason, message: str) -> "Plan":
        return replace(self, reason=reason, message=message)

    def bounded_by(self, looser: "Plan", goal: float, message: str) -> "Plan":
        """For a plan of a tightened problem, whose own bound says nothing of the real one."""
        if self.record and self.record.v_pu is not None:  # under AC neither has a bound
            is_cut_short = looser.reason == Reason.TIME_LIMIT
            return self.ended(Reason.TIME_LIMIT if is_cut_short else Reason.AC_LOCAL, "")
        bound, gap = looser.bound_per_h, self.gap
        if bound is not None and self.cost_per_h is not None:
            gap = max(self.cost_per_h - bound, 0.0) / (abs(self.cost_per_h) or 1.0)
            if gap <= goal:
                return replace(self.ended(Reason.GAP_PROVEN, ""), gap=gap, bound_per_h=bound)
        reason = Reason.TIME_LIMIT if looser.reason == Reason.TIME_LIMIT else Reason.LOOSE_BOUND
        return replace(self.ended(reason, message), gap=gap, bound_per_h=bound)
