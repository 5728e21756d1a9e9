"""The audit's findings on one schedule."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdrsc.audit.distribution.worst import WorstDistribution, worst_distribution
from jaxdrsc.audit.eigenvalues.findings import EigenvalueAudit, audit_eigenvalues
from jaxdrsc.audit.index.draws import Spread, with_normal_draws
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
from jaxdrsc.audit.proof import SOLVER_PRECISION, proven_indices
from jaxdrsc.audit.rules import broken_rules, rule_readings
from jaxdrsc.audit.rules.reading import Check, Reading
from jaxdrsc.audit.schedule_files import as_record
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record


class Robustness(NamedTuple):
    """What the audit finds beyond the study's own draws.

    `worst_outages` has a row's worst of every source and branch, whatever the study lists.
    `indices` has the figures of each index alone, for a study that holds several.
    """

    distribution: WorstDistribution
    passes_normal_draws: bool
    proven_index: float | None
    proven_outage_index: float | None
    worst_outages: list[WorstOutage]
    indices: dict[str, dict[str, float]]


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
    intact grid. `modes` is None for a study without a modelled converter.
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
    known_modes: EigenvalueAudit | None = field(default=None, repr=False)
    known_robustness: Robustness | None = field(default=None, repr=False)

    @property
    def passed(self) -> bool:
        is_met = (self.meets_confidence or not self.study.has_network) and not self.breaches
        return is_met and (self.modes is None or self.modes.stable)

    @cached_property
    def modes(self) -> EigenvalueAudit | None:
        """An audit that is not `with_modes` finds them on request."""
        return self.with_modes().known_modes

    def with_modes(self, progress: Progress = silent) -> "Audit":
        if self.known_modes or not self.study.has_modelled_converter:
            return self
        found = audit_eigenvalues(self.study, self.record, progress, self.ac)
        return replace(self, known_modes=found)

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

    @property
    def worst_outages(self) -> list[WorstOutage]:
        return self.robustness.worst_outages

    @property
    def worst_outage(self) -> WorstOutage | None:
        values = np.array([found.index for found in self.worst_outages])
        return self.worst_outages[first_least(values)] if np.isfinite(values).any() else None

    @property
    def proven_outage_index(self) -> float | None:
        """As `proven_index`, after each listed outage. None without security."""
        return self.robustness.proven_outage_index

    @property
    def worst_distribution(self) -> WorstDistribution:
        return self.robustness.distribution

    @property
    def worst_distribution_violation_rate(self) -> float:
        return self.worst_distribution.violation_rate

    @property
    def proven_index(self) -> float | None:
        """The index is at least this in every hour, for every p within k_η. None for SCR and for
        an index of the user's own."""
        return self.robustness.proven_index if self.study.is_coupled else None

    @property
    def holds_for_ambiguity_set(self) -> bool:
        """It passed, no distribution of the study's set was found to break it too often, and a
        ratio is proven within k_η, where any failure would be too likely by itself."""
        if not self.study.has_network:
            return False
        if not self.passed or self.study.settings.uncertainty.ambiguity == "gaussian":
            return self.passed and self.robustness.passes_normal_draws
        most = allowed_rate(self.study) * (1 + SOLVER_PRECISION)
        worst = self.worst_distribution
        return worst.conclusive and worst.violation_rate <= most and self.is_proven is not False

    @property
    def is_proven(self) -> bool | None:
        """Whether the limits are proven within k_η. None for an index of the user's own."""
        intact, outaged = self.robustness.proven_index, self.robustness.proven_outage_index
        pairs = (intact, self.study.limit), (outaged, self.study.security_limit)
        share = 1 - SOLVER_PRECISION
        met = [proven >= share * limit for proven, limit in pairs if proven is not None]
        return all(met) if met else None

    @property
    def indices(self) -> dict[str, dict[str, float]]:
        return self.robustness.indices

    @cached_property
    def robustness(self) -> Robustness:
        """An audit that is not `completed` finds it on request."""
        robustness = self.completed().known_robustness
        assert robustness is not None
        return robustness

    def summary(self, with_modes: bool = True) -> dict[str, Any]:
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
            **({"eigenvalues": self.modes and self.modes.summary()} if with_modes else {}),
            "audited_cost_per_h": self.cost_per_h,
            "shed_mwh": self.shed_mwh,
            "breaches": [str(breach) for breach in self.breaches],
            **({"indices": self.indices} if self.indices else {}),
        }

    @one_blas_thread()
    def completed(self, progress: Progress = silent) -> "Audit":
        """With its robustness, which a search leaves out of the many audits that it drops."""
        if self.known_robustness:
            return self
        study, record = self.study, self.record
        is_gaussian = study.settings.uncertainty.ambiguity == "gaussian"
        intact, outaged = proven_indices(study, record, self.spread.nominal, progress)
        normal, outages = self, []
        if study.has_network:
            if is_gaussian and not study.uncertainty.is_normal:
                normal = audit_record(with_normal_draws(study), record)
            progress("finding the worst outage of each hour")
            outages = worst_outages(study, record.points(study), record.hour)
        if is_gaussian or not study.has_network:
            hour, outage, rate, _ = normal.likeliest_failure
            worst = WorstDistribution(
                rate, hour, "gaussian", None, None, None, study.uncertainty, outage
            )
        else:
            worst = worst_distribution(study, record.points(study), record.hour, progress)
        indices = each_index(study, record)
        robustness = Robustness(worst, normal.passed, intact, outaged, outages, indices)
        return replace(self, known_robustness=robustness)


def audit_schedule(
    study: Study, schedule: Any, case: str | None = None, *, progress: Progress = silent
) -> Audit:
    """Audit a result of `schedule`, or a file or DataFrame in the form of schedule.csv.

    `case` picks one from a table that holds several.
    """
    return audit_record(study, as_record(study, schedule, case), progress).completed(progress)


@one_blas_thread()
def audit_record(
    study: Study, record: Record, progress: Progress = silent, is_lazy: bool = False
) -> Audit:
    """If it `is_lazy` and the draws fail, the eigenvalues wait until they are asked for."""
    ac, ac_breaches = AcCheck(study, record) if study.has_ac_data else None, []
    record = replace(record, island_losses_mw=0.0)
    if ac and study.settings.schedule.ac:
        progress("checking the AC power flow")
        # Without a flow, any surplus may be losses, and the missing flow is the one breach.
        losses_mw, surplus_mw = ac.island_losses_mw, (-record.unserved_mw(study)).clip(0)
        losses_mw = np.where(np.isnan(losses_mw), surplus_mw, losses_mw)
        record, ac_breaches = replace(record, island_losses_mw=losses_mw), list(ac.breaches())
    if study.has_network:
        spread, every = violation_rates(study, record.points(study), progress)
    else:
        blank = np.full(len(record.hour), np.nan)
        spread, every = Spread(*[blank] * 4), Rates(*[blank[:, None]] * 2)
    rates, readings = spread.violation_rate, rule_readings(study, record)
    worst = np.lexsort((spread.low, -rates))[0]
    audit = Audit(
        cost_per_h=operating_cost(study, record),
        shed_mwh=round(float(record.probability @ record.shed_mw(study)), 3),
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
    return audit if is_lazy and not audit.meets_confidence else audit.with_modes(progress)
