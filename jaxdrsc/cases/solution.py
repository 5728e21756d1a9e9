"""What solving one case gave. `results/schedule.py` adds what is computed from it on request."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np

from jaxdrsc.audit.record import Record
from jaxdrsc.audit.verdict import Audit, audit_record
from jaxdrsc.cases.piece import Piece
from jaxdrsc.scheduling.held.marginals import SECONDS, Marginals, marginals
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.plan import Operation, Plan, Reason
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate

if TYPE_CHECKING:
    from jaxdrsc.cases.case import Case

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """With scenarios, hourly arrays follow the most probable one."""

    study: Study
    method: "Case"
    plan: Plan
    record: Record | None
    audit: Audit | None
    surrogate: Surrogate | None = None
    margin: float | None = None
    equivalent_limit: float | None = None
    refinements: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    pieces: tuple[Piece, ...] = ()
    tightened_hours: tuple[int, ...] = ()
    radii: np.ndarray | None = None
    fitted: SurrogateConstraint | None = None
    options: Options | None = None
    _marginals: dict[tuple[bool, bool], Marginals] = field(default_factory=dict, init=False)
    _kept: dict[str, Any] = field(default_factory=dict, init=False)

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """What is slow to compute from this solution is kept under a name."""
        if name not in self._kept:
            self._kept[name] = compute()
        return cast(T, self._kept[name])

    @property
    def case(self) -> str:
        return self.method.name

    @property
    def reason(self) -> str:
        return self.plan.reason.value

    @property
    def status(self) -> str:
        return self.plan.status

    @property
    def cost_per_h(self) -> float | None:
        return self.plan.cost_per_h

    @property
    def gap(self) -> float | None:
        return self.plan.gap

    @property
    def online(self) -> np.ndarray | None:
        """Hours by units, in file order. A gfl unit is always 1."""
        return run.online[run.tree.central] if (run := self.plan.operation) else None

    @property
    def power_mw(self) -> np.ndarray | None:
        return run.power_mw[run.tree.central] if (run := self.plan.operation) else None

    @property
    def overruled(self) -> list[str]:
        """The settings that this case could not follow."""
        if self.pieces and self.study.settings.surrogate.refine is False:
            return ["surrogate.refine = false has no effect, because only pieces hold outages"]
        return []

    @property
    def safe(self) -> bool:
        """Whether there is a schedule for every hour, and it passed the audit."""
        return self.cost_per_h is not None and self.audit is not None and self.audit.passed

    @property
    def holds_for_ambiguity_set(self) -> bool:
        """Whether it is safe, and also under the worst distribution that the audit found."""
        return self.safe and self.audit is not None and self.audit.holds_for_ambiguity_set

    def ended(self, reason: Reason, message: str) -> Self:
        return replace(self, plan=self.plan.ended(reason, message))

    def marginals(
        self, is_held: bool = True, of_fit: bool = False, seconds: float = SECONDS
    ) -> Marginals:
        """A fit knows no buses or outages, so the true index stands in for it unless `of_fit`."""
        is_true = self.method.holds_index and self.study.is_coupled and not (of_fit and self.fitted)
        if (key := (is_held, is_true)) not in self._marginals:
            radius = self.method.radius(self.study) if self.radii is None else self.radii
            held = ExactConstraint(self.study, radius) if is_true else self.fitted or Stability()
            seconds = min(seconds, SECONDS)
            self._marginals[key] = marginals(self.study, self.operation, held, is_held, seconds)
        return self._marginals[key]

    @property
    def lacks_marginals(self) -> bool:
        """Whether any that were asked for could not be found."""
        return any(asked.failed for asked in self._marginals.values())

    @property
    def operation(self) -> Operation:
        if self.plan.operation is None:
            raise StudyError(f"{self.case} has no schedule: {self.plan.message}")
        return self.plan.operation


def audited(
    study: Study, case: "Case", plan: Plan, constraint: Stability, options: Options
) -> Solution:
    record, audit = None, None
    if run := plan.operation:
        if options.keep:
            options.keep(plan)
        audit = audit_record(study, record_of(run), options.progress)
        record = audit.record
    fitted = (
        constraint if isinstance(constraint, SurrogateConstraint) and not constraint.grows else None
    )
    return Solution(study=study, method=case, plan=plan, record=record, audit=audit, fitted=fitted)


def record_of(run: Operation) -> Record:
    tree = run.tree
    arrays = (tree.hour, tree.parent, tree.probability, tree.demand_mw, tree.availability)
    return Record(*arrays, run.online, run.power_mw, q_mvar=run.q_mvar, v_pu=run.v_pu)


def solve_once(
    study: Study, case: "Case", constraint: Stability, options: Options, hint: Plan | None
) -> Solution:
    options.progress("solving")
    began = time.monotonic()
    plan = solve_horizon(study, constraint, options, hint)
    seconds = {"solve": time.monotonic() - began}
    return replace(audited(study, case, plan, constraint, options), seconds=seconds)
