"""The audit's findings on one schedule."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.audit.distribution.worst import WorstDistribution, dominant_rows
from jaxdrsc.audit.index.draws import Spread, index_spread, with_normal_draws
from jaxdrsc.audit.index.each_index import each_index
from jaxdrsc.audit.index.outage_draws import outage_rates
from jaxdrsc.audit.index.outages import (
    WorstOutage,
    first_least,
    proven_after_outages,
    secure_worst_distribution,
    worst_outages,
)
from jaxdrsc.audit.index.resolution import (
    ERRORS,
    Rates,
    allowed_rate,
    sharpened_rates,
    within_confidence,
)
from jaxdrsc.audit.operation.breaches import TOLERANCE_MW, Breach, find_breaches
from jaxdrsc.audit.operation.costs import operating_cost
from jaxdrsc.audit.record import Record
from jaxdrsc.audit.rules import Reading, broken_rules, rule_readings
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.worst_point.certificate import proven_index
from jaxdrsc.study.model import Study
from jaxdrsc.uncertainty.ambiguity import safety_factor

# A schedule that sits exactly on its radius has the allowed rate, to the solvers' precision.
_SOLVER_PRECISION = 1e-4
_PROOFS_AT_ONCE = 24


class Robustness(NamedTuple):
    distribution: WorstDistribution
    proven_index: float | None
    proven_outage_index: float | None


class Failure(NamedTuple):
    """The hour, and any outage, in which the draws fail most often."""

    hour: int
    outage: str | None
    rate: float
    error: float


@dataclass(frozen=True, eq=False)
class Audit:
    """With scenarios, `violation_rate` is weighted by probability, and the worst hour is the
    worst of any scenario. `shed_mwh` is the expected demand not served.

    `rate_errors` holds the standard error of each rate in `spread` that was sampled by importance.
    Those are of the intact grid. `outage_rates` has a column for each outage that the study lists.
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
    outage_rates: Rates = field(repr=False)
    rule_readings: list[Reading] = field(repr=False)
    _robustness: list[Robustness] = field(default_factory=list, init=False, repr=False)

    @property
    def passed(self) -> bool:
        return (self.meets_confidence or not self.study.has_network) and not self.breaches

    @property
    def conclusive(self) -> bool:
        """False if sampling cannot tell the worst hour's rate from the allowed one."""
        if not self.study.has_network:
            return True
        rates, errors = self._all_rates
        excess, doubt = rates - allowed_rate(self.study), ERRORS * errors
        return bool((excess > doubt).any() or (excess <= -doubt).all())

    @property
    def _all_rates(self) -> Rates:
        """The intact grid's in the first column, and then those after each outage."""
        pairs = zip((self.spread.violation_rate, self.rate_errors), self.outage_rates, strict=True)
        return Rates(*(np.column_stack(pair) for pair in pairs))

    @property
    def likeliest_failure(self) -> Failure:
        rates, errors = self._all_rates
        row, place = np.unravel_index(rates.argmax(), rates.shape)
        outage = self.study.outages[place - 1].name if place else None
        hour = int(self.record.hour[row]) if place else self.worst_hour
        return Failure(hour, outage, float(rates[row, place]), float(errors[row, place]))

    @property
    def outage_violation_rate(self) -> float | None:
        """The highest rate of any hour after any listed outage. None without security."""
        return float(self.outage_rates.rate.max()) if self.study.outages else None

    @cached_property
    def worst_outages(self) -> list[WorstOutage]:
        """In each row, of every source and branch, whatever the study lists."""
        if not self.study.has_network:
            return []
        points = self.record.operating_points(self.study)
        return worst_outages(self.study, *points, self.record.hour)

    @property
    def worst_outage(self) -> WorstOutage | None:
        values = np.array([found.index for found in self.worst_outages])
        return self.worst_outages[first_least(values)] if np.isfinite(values).any() else None

    @property
    def proven_outage_index(self) -> float | None:
        """As `proven_index`, after each listed outage. None without security."""
        return self.robustness().proven_outage_index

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
            points, secure = self.record.operating_points(self.study), None
            if self.study.outages:
                secure = proven_after_outages(self.study, *points, progress)
            self._robustness.append(
                Robustness(self._search(progress), self._prove(progress), secure)
            )
        return self._robustness[0]

    def summary(self) -> dict[str, Any]:
        names = (
            *("violation_rate", "worst_hour_violation_rate", "worst_hour", "meets_confidence"),
            *("conclusive", "worst_distribution_violation_rate", "holds_for_ambiguity_set"),
            *("proven_index", "outage_violation_rate", "proven_outage_index"),
        )
        return {name: getattr(self, name) for name in names} | {
            "stability_assessed": self.study.has_network,
            "worst_distribution_hour": self.worst_distribution.hour,
            "worst_distribution_outage": self.worst_distribution.outage,
            "worst_outage": self.worst_outage and asdict(self.worst_outage),
            "audited_cost_per_h": self.cost_per_h,
            "shed_mwh": self.shed_mwh,
            "breaches": [str(breach) for breach in self.breaches],
            **({"indices": self.indices} if self.indices else {}),
        }

    def _search(self, progress: Progress) -> WorstDistribution:
        study, record = self.study, self.record
        if study.settings.uncertainty.ambiguity == "gaussian" or not study.has_network:
            hour, outage, rate, _ = self._under_normal_draws.likeliest_failure
            return WorstDistribution(
                rate, hour, "gaussian", None, None, None, study.uncertainty, outage
            )
        online, power = record.operating_points(study)
        return secure_worst_distribution(study, online, power, record.hour, progress)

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
    outaged = Rates(*np.zeros((2, len(rates), 0)))
    if study.outages:
        outaged = outage_rates(study, *points, progress)
    readings = rule_readings(study, record, TOLERANCE_MW)
    confident = all(within_confidence(study, *pair).all() for pair in ((rates, errors), outaged))
    worst = np.lexsort((spread.low, -rates))[0]
    return Audit(
        cost_per_h=operating_cost(study, record),
        shed_mwh=round(float(record.probability @ record.shed_mw.clip(0)), 3),
        breaches=find_breaches(study, record, broken_rules(readings)),
        violation_rate=float(record.weight @ rates),
        worst_hour=int(record.hour[worst]),
        worst_hour_violation_rate=float(rates[worst]),
        meets_confidence=study.has_network and confident,
        spread=spread._replace(violation_rate=rates),
        rate_errors=errors,
        study=study,
        record=record,
        outage_rates=outaged,
        rule_readings=readings,
    )
