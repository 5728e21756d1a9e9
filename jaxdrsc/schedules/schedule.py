"""One case's result, as arrays and as DataFrames."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdrsc.audit.index.weak_spots import WeakSpots, find_weak_spots
from jaxdrsc.audit.verdict import Audit, audit_record
from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.case import FittedCase, MarginCase, uses_moments
from jaxdrsc.cases.terms import Piece, Terms
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.usage import Usage
from jaxdrsc.schedules.ac_tables import flow_table, voltage_table
from jaxdrsc.schedules.alarm import alarm
from jaxdrsc.schedules.gradient import CostGradient, cost_gradient
from jaxdrsc.schedules.hourly_tables import (
    by_bus,
    curtailment_table,
    hourly_table,
    link_table,
    unit_table,
    with_times,
)
from jaxdrsc.schedules.modes import mode_table
from jaxdrsc.schedules.pricing import Pricing
from jaxdrsc.schedules.security_tables import outage_table, rule_table
from jaxdrsc.schedules.short_circuit import ShortCircuitTables
from jaxdrsc.scheduling.endings import Reason
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.propagation import known_moments
from jaxdrsc.uncertainty.statistics import Moments

_MOST_HOURS_EXAMINED = 168
LACKS_PRICES = "the LP for its prices failed or ran out of time, so some are left blank"
_AUDITED = (
    *("violation_rate", "worst_hour_violation_rate"),
    *("worst_distribution_violation_rate", "proven_index"),
    *("outage_violation_rate", "proven_outage_index", "worst_outage"),
)


class Explanation(NamedTuple):
    """Unless it `is_priced`, some prices of `outages` and `rules` are blank.

    `flows` and `ac` are None for a schedule that was not checked under AC.
    """

    weak_spots: WeakSpots
    outages: pd.DataFrame
    rules: pd.DataFrame
    is_priced: bool
    ratios: ShortCircuitTables | None
    flows: pd.DataFrame | None
    ac: dict[str, Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """Solving gives the `plan`, and the later stages add the `audit` and the `explanation`.

    A table that the explanation lacks is computed on each request. With scenarios, hourly arrays
    and tables follow the most probable one.
    """

    method: Case
    terms: Terms
    plan: Plan
    options: Options
    audit: Audit | None = None
    explanation: Explanation | None = None
    refinements: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    solvers: Usage = field(default_factory=dict)

    def audited(self, progress: Progress = silent, in_full: bool = False) -> "Schedule":
        """The stage of the audit. What a judge has already found is not found again."""
        if self.plan.record is None:
            return self
        began = time.monotonic()
        audit = self.audit or audit_record(self.study, self.plan.record, progress, not in_full)
        if in_full and self.cost_per_h is not None:
            audit = audit.completed(progress)
        total = self.seconds.get("total", 0.0) + time.monotonic() - began
        return replace(self, audit=audit, seconds=self.seconds | {"total": total})

    def ended(self, reason: Reason, message: str) -> "Schedule":
        return replace(self, plan=self.plan.ended(reason, message))

    @property
    def study(self) -> Study:
        return self.terms.study

    @property
    def case(self) -> str:
        return self.method.name

    @property
    def reason(self) -> str:
        return self.plan.reason.value

    @property
    def message(self) -> str:
        return self.plan.message

    @property
    def status(self) -> str:
        return self.plan.status

    @property
    def outcome(self) -> str:
        return self.plan.outcome

    @property
    def cost_per_h(self) -> float | None:
        return self.plan.cost_per_h

    @property
    def gap(self) -> float | None:
        return self.plan.gap

    @property
    def record(self) -> Record:
        """Once it is audited, it has the losses that the audit found."""
        if self.plan.record is None:
            raise StudyError(f"{self.case} has no schedule: {self.plan.message}")
        return self.audit.record if self.audit else self.plan.record

    @property
    def online(self) -> np.ndarray | None:
        """Hours by units, in file order. A gfl unit is always 1."""
        return record.online[record.central] if (record := self.plan.record) else None

    @property
    def power_mw(self) -> np.ndarray | None:
        return record.power_mw[record.central] if (record := self.plan.record) else None

    @property
    def safe(self) -> bool:
        """Whether there is a schedule for every hour, and it passed the audit."""
        return self.cost_per_h is not None and self.audit is not None and self.audit.passed

    @property
    def holds_for_ambiguity_set(self) -> bool:
        """Whether it is safe, and also under the worst distribution that the audit found."""
        return self.safe and self._audit.holds_for_ambiguity_set

    @property
    def alarm(self) -> str:
        return alarm(self.method, self.audit, self.plan) if self.audit else ""

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return self.terms.pieces or ()

    @property
    def surrogate(self) -> Surrogate | None:
        """The one fit that it meets, or its tightest piece."""
        if self.terms.pieces is None:
            return self.terms.fit
        return self.pieces[0].surrogate if self.pieces else None

    @property
    def one_fit(self) -> Surrogate | None:
        """The study's own fit, if that is what this schedule meets."""
        is_own = isinstance(self.method, FittedCase) and self.method.fits_true_index
        return self.surrogate if is_own and not self.pieces else None

    @property
    def moments(self) -> Moments | None:
        """Those of the study's own fit, if this schedule rests on them."""
        return known_moments(self.one_fit) if uses_moments(self.method) and self.one_fit else None

    @property
    def margin(self) -> float | None:
        return self.study.settings.stability.margin if isinstance(self.method, MarginCase) else None

    @property
    def equivalent_limit(self) -> float | None:
        """The limit, plus the mean of what the uncertainty adds to it in the robust cone."""
        study, record = self.study, self.plan.record
        has_cone = uses_moments(self.method) and self.surrogate is not None
        if not (has_cone and record) or study.has_several_indices:
            return None
        cones = [piece.cone for piece in self.pieces]
        held = (
            SurrogateConstraint(cones, study.limit)
            if cones
            else self.method.constraint(study, self.terms)
        )
        assert isinstance(held, SurrogateConstraint)
        allowance = held.allowance(record.online[:, study.is_source], record.need)
        return study.limit + float(record.weight @ allowance)

    @property
    def tightened_hours(self) -> tuple[int, ...]:
        margins = self.study.need_margins
        return () if margins is None else tuple(np.flatnonzero(margins > 1).tolist())

    @property
    def lacks_prices(self) -> bool:
        record = self.plan.record
        prices = (record.energy_price, record.stability_price) if record else ()
        return any(np.isnan(part).any() for part in prices)

    @property
    def overruled(self) -> list[str]:
        """The settings that this case could not follow."""
        if self.pieces and self.study.settings.surrogate.refine is False:
            return ["surrogate.refine = false has no effect, because only pieces hold outages"]
        return []

    @property
    def explained(self) -> Explanation:
        assert self.explanation is not None
        return self.explanation

    @property
    def _audit(self) -> Audit:
        if self.audit is None:
            raise StudyError(f"{self.case} has no schedule: {self.plan.message}")
        return self.audit

    def pricing(self) -> Pricing:
        return Pricing(self.method, self.terms, self.record)

    def cost_gradient(self) -> CostGradient:
        """In each parameter's mean and spread, the limit and the confidence, with the commitment
        held. It raises `StudyError` where that is not defined."""
        return cost_gradient(self.method, self.terms, self.plan)

    def weak_spots(self, progress: Progress = silent) -> WeakSpots:
        """Its binding modes, and the machines that run only for stability. Of a long schedule,
        the hours with the lowest index are examined."""
        if self.explanation:
            return self.explanation.weak_spots
        if not self.study.has_network:
            return WeakSpots(0, (), ())
        audit, rows = self._audit, self.record.central
        order = np.argsort(audit.spread.low[rows], kind="stable")
        rows = np.sort(rows[order[:_MOST_HOURS_EXAMINED]])
        return find_weak_spots(audit.study, audit.record, rows, progress)

    def summary(self) -> dict[str, Any]:
        """The case's entry in results.json."""
        return self.figures() | {
            "audited": self.audit is not None or self.plan.record is None,
            "safe": self.safe,
            "solvers": self.solvers,
            "weak_spots": self.explanation.weak_spots.summary() if self.explanation else None,
        }

    def figures(self, with_modes: bool = True) -> dict[str, Any]:
        """What tables show of it. An unfinished schedule has no violation rates."""
        plan = self.plan
        audit = dict.fromkeys(_AUDITED)
        if self.audit and self.cost_per_h is not None:
            audit = self.audit.summary(with_modes)
        return {
            "status": plan.status,
            "reason": self.reason,
            "outcome": self.outcome,
            "cost_per_h": plan.cost_per_h,
            "gap": plan.gap,
            "bound_per_h": plan.bound_per_h,
            "meets_confidence": False,
            "holds_for_ambiguity_set": False,
            **audit,
            "margin": self.margin,
            "equivalent_limit": self.equivalent_limit,
            "refinements": self.refinements,
            "tightened_hours": self.tightened_hours,
            "seconds": self.seconds,
            "seconds_per_step": float(np.mean(plan.step_seconds)) if plan.step_seconds else None,
            "message": plan.message,
        }

    def to_frame(self, scenarios: bool = False) -> pd.DataFrame:
        """The rows of schedule.csv, or with `scenarios` those of every node of the tree."""
        return unit_table(self.study, self.case, self.record, scenarios)

    def hourly(self) -> pd.DataFrame:
        """Totals, the true index with its 5% and 95% quantiles, and prices, for each hour."""
        return hourly_table(self._audit)

    def curtailment(self) -> pd.DataFrame:
        """The available and the curtailed energy of each wind or solar plant."""
        return curtailment_table(self.study, self.record)

    def links(self) -> pd.DataFrame:
        """Each link's flow, losses and cost in each hour."""
        return link_table(self.study, self.record)

    def prices(self) -> pd.DataFrame:
        """The cost of one more MWh: hours by buses."""
        return by_bus(self.study, self.record, self.record.energy_price)

    def outages(self) -> pd.DataFrame:
        """The worst outage of each hour. With security, also those that bind or fail."""
        if self.explanation and self.explanation.is_priced:
            return self.explanation.outages.copy()
        return outage_table(self._audit, self.pricing())

    def rules(self) -> pd.DataFrame:
        """Each of the study's rules in each hour: its value, whether it binds, and its prices."""
        if self.explanation and self.explanation.is_priced:
            return self.explanation.rules.copy()
        return rule_table(self._audit, self.pricing())

    def modes(self) -> pd.DataFrame:
        """The least damped mode and the true margin of each hour, at each point that was judged."""
        if (modes := self._audit.modes) is None:
            raise StudyError("modes need a modelled converter; set stability.converter")
        return with_times(self.study, mode_table(modes, bool(self.record.branches)))

    def flows(self) -> pd.DataFrame:
        """Each hour's AC power flow, intact and after each outage that binds."""
        if self.explanation and self.explanation.flows is not None:
            return self.explanation.flows.copy()
        self.study.require_ac_data("an AC power flow")
        return flow_table(self._audit, self.outages() if self.study.outages else None)

    def voltages(self) -> pd.DataFrame:
        """Each bus's voltage in each hour that has an AC power flow."""
        self.study.require_ac_data("an AC power flow")
        return voltage_table(self._audit)

    def strength(self) -> pd.DataFrame:
        """What one more MVA of fault level would save, with the commitment held: hours by buses."""
        self.study.require_network("the worth of strength")
        if not self.study.is_coupled:
            raise StudyError(
                f"strength is valued for gSCR and withstand only, not for {self.study.index_name}"
            )
        return by_bus(self.study, self.record, self.pricing()().strength)

    def __repr__(self) -> str:
        cost = "no schedule" if self.cost_per_h is None else f"{self.cost_per_h:,.1f} per hour"
        safe = "safe" if self.safe else "NOT safe"
        return f"Schedule({self.case}: {self.outcome}, {cost}, {safe})"
