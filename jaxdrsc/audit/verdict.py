"""The audit's findings on one schedule."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.audit.costs import operating_cost
from jaxdrsc.audit.draws import Spread, index_spread, with_normal_draws
from jaxdrsc.audit.each_index import each_index
from jaxdrsc.audit.operation import Breach, find_breaches
from jaxdrsc.audit.record import Record
from jaxdrsc.audit.resolution import ERRORS, allowed_rate, sharpened_rates, within_confidence
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.audit.worst_distribution import WorstDistribution, dominant_rows, worst_distribution
from jaxdrsc.stability.certificate import proven_index
from jaxdrsc.study.model import Study
from jaxdrsc.study.progress import Progress, silent
from jaxdrsc.uncertainty.ambiguity import safety_factor

# A schedule that sits exactly on its radius has the allowed rate, to the solvers' precision.
_SOLVER_PRECISION = 1e-4
_PROOFS_AT_ONCE = 24


class Robustness(NamedTuple):
    distribution: WorstDistribution
    proven_index: float | None


@dataclass(frozen=True, eq=False)
class Audit:
    """With scenarios, `violation_rate` is weighted by probability, and the worst hour is the
    worst of any scenario. `shed_mwh` is the expected demand not served.

    `rate_errors` holds the standard error of each rate in `spread` that was sampled by importance.
    A study without a network is checked for operation only: its rates are NaN, and it neither
    meets the confidence nor holds for the ambiguity set.
    """

    cost_per_h: float
    shed_mwh: float
    breaches: tuple[Breach, ...]
    violation_rate: float
    worst_hour: int
    worst_hour_violation_rate: float
    meets_confidence: bool
    spread: Spread = field(repr=False)
    rate_errors: np.ndarray = field(repr=False)
    study: Study = field(repr=False)
    record: Record = field(repr=False)
    _robustness: list[Robustness] = field(default_factory=list, init=False, repr=False)

    @property
    def passed(self) -> bool:
        return (self.meets_confidence or not self.study.has_network) and not self.breaches

    @property
    def conclusive(self) -> bool:
        """False if sampling cannot tell the worst hour's rate from the allowed one."""
        if not self.study.has_network:
            return True
        excess = self.spread.violation_rate - allowed_rate(self.study)
        doubt = ERRORS * self.rate_errors
        return bool((excess > doubt).any() or (excess <= -doubt).all())

    @property
    def worst_distribution(self) -> WorstDistribution:
        return self.robustness().distribution

    @property
    def worst_distribution_violation_rate(self) -> float:
        return self.worst_distribution.violation_rate

    @property
    def proven_index(self) -> float | None:
        """gSCR is at least this in every hour, for every p within k_η. None for another index."""
        return self.robustness().proven_index

    @property
    def holds_for_ambiguity_set(self) -> bool:
        """It passed, and no distribution of the study's set was found to break it too often."""
        if not self.study.has_network:
            return False
        if not self.passed or self.study.settings.uncertainty.ambiguity == "gaussian":
            return self.passed and self._under_normal_draws.passed
        most = allowed_rate(self.study) * (1 + _SOLVER_PRECISION)
        return self.worst_distribution_violation_rate <= most

    @cached_property
    def indices(self) -> dict[str, dict[str, float]]:
        """The figures of each index alone, for a study that holds several."""
        return each_index(self.study, self.record)

    @property
    def _under_normal_draws(self) -> "Audit":
        is_same = self.study.uncertainty.is_normal or not self.study.has_network
        return self if is_same else self._redrawn

    @cached_property
    def _redrawn(self) -> "Audit":
        return audit_record(with_normal_draws(self.study), self.record)

    def robustness(self, progress: Progress = silent) -> Robustness:
        """Computed once, when first asked for: a search audits many schedules that it drops."""
        if not self._robustness:
            self._robustness.append(Robustness(self._search(progress), self._prove(progress)))
        return self._robustness[0]

    def summary(self) -> dict[str, Any]:
        names = (
            *("violation_rate", "worst_hour_violation_rate", "worst_hour", "meets_confidence"),
            *("conclusive", "worst_distribution_violation_rate", "holds_for_ambiguity_set"),
            "proven_index",
        )
        return {name: getattr(self, name) for name in names} | {
            "stability_assessed": self.study.has_network,
            "worst_distribution_hour": self.worst_distribution.hour,
            "audited_cost_per_h": self.cost_per_h,
            "shed_mwh": self.shed_mwh,
            "breaches": [str(breach) for breach in self.breaches],
            **({"indices": self.indices} if self.indices else {}),
        }

    def _search(self, progress: Progress) -> WorstDistribution:
        study, record = self.study, self.record
        if study.settings.uncertainty.ambiguity == "gaussian" or not study.has_network:
            normal = self._under_normal_draws
            rate, hour = normal.worst_hour_violation_rate, normal.worst_hour
            return WorstDistribution(rate, hour, "gaussian", None, None, None, study.uncertainty)
        return worst_distribution(study, *record.operating_points(study), record.hour, progress)

    def _prove(self, progress: Progress) -> float | None:
        if not (self.study.is_gscr and self.study.has_network):
            return None
        online, power = self.record.operating_points(self.study)
        rows, least = dominant_rows(self.study, online, power), np.inf
        for start in range(0, len(rows), _PROOFS_AT_ONCE):
            progress(f"auditing: proving the index of hour {start + 1} of {len(rows)}")
            some = rows[start : start + _PROOFS_AT_ONCE]
            proven = proven_index(self.study, online[some], power[some], safety_factor(self.study))
            least = np.minimum(least, proven.min())
        return float(least)


def audit_schedule(
    study: Study, schedule: Any, case: str | None = None, *, progress: Progress = silent
) -> Audit:
    """Audit a result of `schedule`, or a file or DataFrame in the form of schedule.csv.

    `case` picks one from a table that holds several.
    """
    found = audit_record(study, as_record(study, schedule, case), progress)
    found.robustness(progress)
    return found


def audit_record(study: Study, record: Record, progress: Progress = silent) -> Audit:
    if study.has_network:
        points = record.operating_points(study)
        spread = index_spread(study, *points, progress)
        rates, errors = sharpened_rates(study, *points, spread.violation_rate, progress)
    else:
        rates = errors = np.full(len(record.hour), np.nan)
        spread = Spread(rates, rates, rates, rates)
    worst = np.lexsort((spread.low, -rates))[0]
    return Audit(
        cost_per_h=operating_cost(study, record),
        shed_mwh=round(float(record.probability @ record.shed_mw.clip(0)), 3),
        breaches=find_breaches(study, record),
        violation_rate=float(record.weight @ rates),
        worst_hour=int(record.hour[worst]),
        worst_hour_violation_rate=float(rates[worst]),
        meets_confidence=study.has_network and bool(within_confidence(study, rates, errors).all()),
        spread=spread._replace(violation_rate=rates),
        rate_errors=errors,
        study=study,
        record=record,
    )
