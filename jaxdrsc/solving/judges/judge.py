"""What a judge is shown, and what it may answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from jaxdrsc.audit.verdict import Audit, audit_record
from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.pieces import RefinedConstraint
from jaxdrsc.cases.terms import Terms
from jaxdrsc.runtime.progress import Progress
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record


@dataclass(frozen=True, eq=False)
class Trial:
    """One plan for the user's `study`, with the terms that it meets.

    With pieces of a user's index, `refined` is the constraint that fitted them.
    """

    study: Study
    terms: Terms
    plan: Plan
    progress: Progress
    refined: RefinedConstraint | None = None

    @property
    def record(self) -> Record:
        assert self.plan.record is not None
        return self.plan.record

    @cached_property
    def audit(self) -> Audit:
        """The judges and the stage that follows them share it."""
        return audit_record(self.study, self.record, self.progress)

    @property
    def audit_if_made(self) -> Audit | None:
        return vars(self).get("audit")


@dataclass(frozen=True)
class Verdict:
    """`objection` is empty if the schedule is accepted. `changes` are new values of the terms.

    Changes that `need_commitment` are pointless while the commitment is held.
    """

    objection: str = ""
    changes: Mapping[str, Any] = field(default_factory=dict)
    need_commitment: bool = False


def accepted(*, need_commitment: bool = False, **looser: Any) -> Verdict:
    """Looser terms, if any are given, may allow a cheaper schedule that is accepted too."""
    return Verdict("", looser, need_commitment)


def tighter(objection: str, *, need_commitment: bool = False, **changes: Any) -> Verdict:
    return Verdict(objection, changes, need_commitment)


def unknown(why: str) -> Verdict:
    """The judge can neither accept the schedule nor say what would mend it."""
    return Verdict(why)


@dataclass
class Judge:
    """One is made for each run of the loop."""

    case: Case
    study: Study
    options: Options

    # One commitment may take this share of the time limit, so that others can follow it.
    time_share: ClassVar[float] = 1.0
    # The last commitment leaves this share of its time for dispatching again under tighter terms.
    time_kept: ClassVar[float] = 0.2

    def applies(self, terms: Terms) -> bool:
        raise NotImplementedError

    def __call__(self, trial: Trial) -> Verdict:
        raise NotImplementedError

    def without_a_schedule(self, terms: Terms) -> Verdict:
        """Other terms to try, where these gave no schedule."""
        return accepted()
