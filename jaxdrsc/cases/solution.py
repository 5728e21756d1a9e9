"""What solving one case gave. `schedule.py` adds what is computed from it on request."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxdrsc.audit.record import Record
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.cases.fitted.pieces import Piece
from jaxdrsc.cases.worth import Worth
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.plan import Operation, Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.ambiguity import safety_factor


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """With scenarios, hourly arrays follow the most probable one."""

    study: Study
    case: str
    title: str
    promises_confidence: bool
    plan: Plan
    record: Record | None
    audit: Audit | None
    surrogate: Surrogate | None
    margin: float | None = None
    equivalent_limit: float | None = None
    refinements: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    pieces: tuple[Piece, ...] = ()
    radii: np.ndarray | None = None
    fitted: SurrogateConstraint | None = None
    options: Options | None = None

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

    @cached_property
    def worth(self) -> Worth:
        radius = safety_factor(self.study) * self.promises_confidence
        aim = None if self.case == "none" else radius if self.radii is None else self.radii
        return Worth(self.study, self.operation, aim, self.fitted)

    @property
    def operation(self) -> Operation:
        if self.plan.operation is None:
            raise StudyError(f"{self.case} has no schedule: {self.plan.message}")
        return self.plan.operation
