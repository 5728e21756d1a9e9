"""How solving ended, and what that proves. Reading stored results needs no more than this."""

from enum import StrEnum, auto

# This ends the message of a rejected schedule whose search was cut short.
MORE_TIME = "more time may find one"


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


def status_of(reason: Reason) -> str:
    """`time_limit` stands for every ending that proves nothing."""
    if reason in (Reason.INFEASIBLE, Reason.WINDOW_INFEASIBLE):
        return "infeasible"
    return "optimal" if reason == Reason.GAP_PROVEN else "time_limit"


def outcome_of(status: str | None, reason: str | None, cost_per_h: float | None) -> str:
    """One of optimal, feasible, infeasible and unknown. The first release stored no reason."""
    # Earlier windows may have led to an infeasible one, so that proves nothing of the study.
    if reason in (Reason.WINDOW_INFEASIBLE, Reason.REJECTED, Reason.NOT_AUDITED):
        return "unknown"
    if status in ("optimal", "infeasible"):
        return status
    return "unknown" if cost_per_h is None else "feasible"
