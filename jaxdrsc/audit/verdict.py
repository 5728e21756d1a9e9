"""The audit's findings on one schedule."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.audit.distribution.worst import WorstDistribution, worst_distribution
from jaxdrsc.audit.eigenvalues.findings import EigenvalueAudit, audit_eigenvalues
from jaxdrsc.audit.index.draws import Spread, dominant_rows, with_normal_draws
from jaxdrsc.audit.index.each_index import each_index
from jaxdrsc.audit.index.outages import WorstOutage, first_least, worst_outages
from jaxdrsc.audit.index.resolution import (
    ERRORS,
    Rates,
    allowed_rate,
    violation_rates,
    within_confidence,
)
from jaxdrsc.audit.operation.ac import AcCheck
from jaxdrsc.audit.operation.breaches import Breach, find_breaches
from jaxdrsc.audit.operation.costs import operating_cost
from jaxdrsc.audit.record import Record
from jaxdrsc.audit.rules import broken_rules, rule_readings
from jaxdrsc.audit.rules.reading import Check, Reading
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.stability.backends import is_large
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT

# A schedule that sits exactly on its radius has the allowed rate, to the solvers' precision.
_SOLVER_PRECISION = 1e-4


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

    `rates` has a row for each hour and a column for each contingency, and `spread` describes the
    intact grid.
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
    rates: Rates = field(repr=False)
    study: Study = field(repr=False)
    record: Record = field(repr=False)
    rule_readings: dict[Check, Reading] = field(repr=False)
    ac: AcCheck | None = field(repr=False)
    _modes: list[EigenvalueAudit] = field(default_factory=list, init=False, repr=False)
    _robustness: list[Robustness] = field(default_factory=list, init=False, repr=False)

    @property
    def passed(self) -> bool:
        is_met = (self.meets_confidence or not self.study.has_network) and not self.breaches
        return is_met and (self.modes is None or self.modes.stable)

    @property
    def modes(self) -> EigenvalueAudit | None:
        """What the eigenvalues say. None for a study without a modelled converter."""
        return self.judge_modes()

    def judge_modes(self, progress: Progress = silent) -> EigenvalueAudit | None:
        """Computed once, when first asked for."""
        if self.study.has_modelled_converter and not self._modes:
            self._modes.append(audit_eigenvalues(self.study, self.record, progress, self.ac))
        return self._modes[0] if self._modes else None

    @property
    def conclusive(self) -> bool:
        """False if sampling cannot tell the worst hour's rate from the allowed one."""
        if not self.study.has_network:
            return True
        rates, errors = self.rates
        excess, doubt = rates - allowed_rate(self.study), ERRORS * errors
        return bool((excess > doubt).any() or (excess <= -doubt).all())

    @property
    def likeliest_failure(self) -> Failure:
        rates, errors = self.rates
        row, place = np.unravel_index(rates.argmax(), rates.shape)
        outage = self.study.outages[place - 1].name if place else None
        hour = int(self.record.hour[row]) if place else self.worst_hour
        return Failure(hour, outage, float(rates[row, place]), float(errors[row, place]))

    @property
    def outage_violation_rate(self) -> float | None:
        """The highest rate of any hour after any listed outage. None without security."""
        return float(self.rates.rate[:, 1:].max()) if self.study.outages else None

    @cached_property
    def worst_outages(self) -> list[WorstOutage]:
        """In each row, of every source and branch, whatever the study lists."""
        if not self.study.has_network:
            return []
        return worst_outages(self.study, self.record.points(self.study), self.record.hour)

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
        """The index is at least this in every hour, for every p within k_η. None for SCR and for
        an index of the user's own."""
        return self.robustness().proven_index if self.study.is_coupled else None

    @property
    def holds_for_ambiguity_set(self) -> bool:
        """It passed, no distribution of the study's set was found to break it too often, and a
        ratio is proven within k_η, where any failure would be too likely by itself."""
        if not self.study.has_network:
            return False
        if not self.passed or self.study.settings.uncertainty.ambiguity == "gaussian":
            return self.passed and self._under_normal_draws.passed
        most = allowed_rate(self.study) * (1 + _SOLVER_PRECISION)
        worst = self.worst_distribution
        return worst.conclusive and worst.violation_rate <= most and self.is_proven is not False

    @property
    def is_proven(self) -> bool | None:
        """Whether the limits are proven within k_η. None for an index of the user's own."""
        _, intact, outaged = self.robustness()
        pairs = (intact, self.study.limit), (outaged, self.study.security_limit)
        met = [
            proven >= limit * (1 - _SOLVER_PRECISION)
            for proven, limit in pairs
            if proven is not None
        ]
        return all(met) if met else None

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

    @one_blas_thread()
    def robustness(self, progress: Progress = silent) -> Robustness:
        """Computed once, when first asked for: a search audits many schedules that it drops."""
        if not self._robustness:
            self.judge_modes(progress)
            cases = contingencies(self.study) if self.study.has_network else None
            parts = (cases.intact, cases.outaged) if cases else (None, None)
            intact, outaged = (self._prove(part, progress) for part in parts)
            self._robustness.append(Robustness(self._search(progress), intact, outaged))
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
            "eigenvalues": self.modes and self.modes.summary(),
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
        return worst_distribution(study, record.points(study), record.hour, progress)

    def _prove(self, cases: Contingencies | None, progress: Progress) -> float | None:
        """The tightest hours go first, since no other needs more than they prove."""
        if not (cases and cases[0].is_ratio):
            return None
        points, radius, least = self.record.points(self.study), safety_factor(self.study), np.inf
        rows = dominant_rows(cases[0], points)
        if cases[0].outage is INTACT:
            # An hour that cannot fall as far as another's value at the mean is not the least.
            nominal, fall = self.spread.nominal[rows], cases.ellipsoid(0).most_fall(radius)
            rows = rows[~(nominal > nominal.min() * fall * (1 + _SOLVER_PRECISION))]
        points = points[rows]
        if len(cases) == 1 and is_large(self.study):
            order = np.argsort(cases.ellipsoid(0).weakest(points, radius, 1, None, 1e-6).gscr[:, 0])
        else:
            order = np.argsort(cases.ratios(points, radius, below=None).min(axis=1))
        for done, row in enumerate(order):
            progress(f"auditing: proving the index of hour {done + 1} of {len(order)}")
            least = np.minimum(least, cases.least(points[[row]], radius, least).proven[0])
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


@one_blas_thread()
def audit_record(study: Study, record: Record, progress: Progress = silent) -> Audit:
    ac, ac_breaches = AcCheck(study, record) if study.has_ac_data else None, []
    record = replace(record, losses_mw=0.0)
    if ac and study.settings.schedule.ac:
        ac.examine(progress)
        # Without a flow, any surplus may be losses, and the missing flow is the one breach.
        losses_mw = np.where(np.isnan(ac.losses_mw), (-record.shed_mw).clip(0), ac.losses_mw)
        record, ac_breaches = replace(record, losses_mw=losses_mw), list(ac.breaches())
    if study.has_network:
        spread, every = violation_rates(study, record.points(study), progress)
    else:
        blank = np.full(len(record.hour), np.nan)
        spread, every = Spread(*[blank] * 4), Rates(*[blank[:, None]] * 2)
    rates, readings = spread.violation_rate, rule_readings(study, record)
    worst = np.lexsort((spread.low, -rates))[0]
    return Audit(
        cost_per_h=operating_cost(study, record),
        shed_mwh=round(float(record.probability @ record.shed_mw.clip(0)), 3),
        breaches=find_breaches(study, record, [*broken_rules(readings), *ac_breaches]),
        violation_rate=float(record.weight @ rates),
        worst_hour=int(record.hour[worst]),
        worst_hour_violation_rate=float(rates[worst]),
        meets_confidence=study.has_network and bool(within_confidence(study, *every).all()),
        spread=spread,
        rates=every,
        study=study,
        record=record,
        rule_readings=readings,
        ac=ac,
    )
