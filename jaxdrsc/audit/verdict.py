"""The audit's findings on one schedule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdrsc.audit.draws import Spread, index_spread
from jaxdrsc.audit.operation import Breach, find_breaches, operating_cost
from jaxdrsc.audit.progress import Progress, silent
from jaxdrsc.audit.record import Record
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.study.model import Study


@dataclass(frozen=True, eq=False)
class Audit:
    """With scenarios, `violation_rate` is weighted by probability, and the worst hour is the
    worst of any scenario. `shed_mwh` is the expected demand not served."""

    cost_per_h: float
    shed_mwh: float
    breaches: tuple[Breach, ...]
    violation_rate: float
    worst_hour: int
    worst_hour_violation_rate: float
    meets_confidence: bool
    spread: Spread

    @property
    def passed(self) -> bool:
        return self.meets_confidence and not self.breaches

    def summary(self) -> dict[str, Any]:
        names = ("violation_rate", "worst_hour_violation_rate", "worst_hour", "meets_confidence")
        return {name: getattr(self, name) for name in names} | {
            "audited_cost_per_h": self.cost_per_h,
            "shed_mwh": self.shed_mwh,
            "breaches": [str(breach) for breach in self.breaches],
        }


def audit_schedule(study: Study, schedule: Any, case: str | None = None) -> Audit:
    """Audit a result of `schedule`, or a file or DataFrame in the form of schedule.csv.

    `case` picks one from a table that holds several.
    """
    return audit_record(study, as_record(study, schedule, case))


def audit_record(study: Study, record: Record, progress: Progress = silent) -> Audit:
    spread = index_spread(study, *record.operating_points(study), progress)
    rates = spread.violation_rate
    worst = np.lexsort((spread.low, -rates))[0]
    return Audit(
        cost_per_h=operating_cost(study, record),
        shed_mwh=round(float(record.probability @ record.shed_mw.clip(0)), 3),
        breaches=find_breaches(study, record),
        violation_rate=float(record.weight @ rates),
        worst_hour=int(record.hour[worst]),
        worst_hour_violation_rate=float(rates[worst]),
        meets_confidence=bool(within_confidence(study, rates).all()),
        spread=spread,
    )


def within_confidence(study: Study, rates: np.ndarray) -> np.ndarray:
    return rates <= 1 - study.settings.stability.confidence + 1e-12
