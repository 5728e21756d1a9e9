"""A whole run: its cases side by side."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.advice.appraisal import Appraisal, Premium
from jaxdrsc.advice.condensers import Site
from jaxdrsc.advice.gains import GainAdvice
from jaxdrsc.advice.measurements import Measurements
from jaxdrsc.audit.eigenvalues.simulation import PlantSwing
from jaxdrsc.cases.fitted.case import uses_moments
from jaxdrsc.results.stored import by_outcome
from jaxdrsc.schedules.modes import converter_remarks, stability_phrase
from jaxdrsc.schedules.phrases import close_call
from jaxdrsc.schedules.schedule import LACKS_PRICES, Schedule
from jaxdrsc.scheduling.held.marginals import MOST_NODES, SECONDS
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.idle import idle_settings
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import JointIndex
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.statistics import Moments

_COLUMNS = ("status", "cost_per_h", "gap", "violation_rate", "worst_hour_violation_rate")
_ROBUSTNESS = ("worst_distribution_violation_rate", "holds_for_ambiguity_set", "proven_index")
_UNPRICED = (
    f"some prices of rules, outages or strength are left blank. They are found for up to "
    f"{MOST_NODES} hours, and only if their cuts settle within {SECONDS:g} s and the advice time"
)


@dataclass(frozen=True, eq=False, repr=False)
class Run(Mapping[str, Schedule]):
    """A mapping from each case to its `Schedule`.

    `unaudited` is the latest schedule of an `unfinished` case, which is no member.
    The stage that explains a run adds `piece_moments` and `swings`, both by case, and the advice.
    """

    study: Study
    options: Options
    schedules: dict[str, Schedule] = field(default_factory=dict)
    surrogate: Surrogate | None = None
    moments: Moments | None = None
    measurements: Measurements | None = None
    notes: tuple[str, ...] = ()
    unfinished: tuple[str, ...] = ()
    seconds: dict[str, float] = field(default_factory=dict)
    appraisal: Appraisal | None = None
    unaudited: Schedule | None = None
    limits: pd.DataFrame | None = None
    piece_moments: dict[str, tuple[Moments | None, ...]] = field(default_factory=dict)
    swings: dict[str, PlantSwing] = field(default_factory=dict)
    is_explained: bool = False

    def __getitem__(self, case: str) -> Schedule:
        return self.schedules[case]

    def __iter__(self) -> Iterator[str]:
        return iter(self.schedules)

    def __len__(self) -> int:
        return len(self.schedules)

    # Two runs with the same schedules may differ in all else, so a run equals only itself.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"options": self.options.detached()}

    @property
    def with_hours(self) -> list[Schedule]:
        """The cases that have hours to show, which a failed rolling run may have too."""
        return [schedule for schedule in self.schedules.values() if schedule.plan.record]

    @property
    def whole(self) -> list[Schedule]:
        """The cases that have a schedule for every hour."""
        return [schedule for schedule in self.values() if schedule.cost_per_h is not None]

    @property
    def stored(self) -> list[Schedule]:
        """The cases that the files hold."""
        return [*self.values(), *filter(None, [self.unaudited])]

    @property
    def featured(self) -> Schedule | None:
        """The cheapest schedule that holds for the study's ambiguity set. Failing that, the one
        that comes nearest to holding, with the safe ones first."""

        def shortfall(schedule: Schedule) -> tuple[bool, float, float]:
            assert schedule.audit is not None
            rate = schedule.audit.worst_distribution_violation_rate
            rate = 0 if schedule.holds_for_ambiguity_set else round(rate, 4)
            return not schedule.safe, rate, round(schedule.cost_per_h or 0.0, 2)

        return min(self.whole, key=shortfall, default=None)

    @property
    def checked_under_ac(self) -> list[Schedule]:
        """With `schedule.ac` every whole schedule, and otherwise the featured one."""
        if self.study.settings.schedule.ac:
            return self.whole
        return [best] if self.study.has_ac_data and (best := self.featured) else []

    def premiums(self) -> pd.DataFrame:
        """What security and each rule cost the featured case."""
        rows = self.appraisal.premiums if self.appraisal else ()
        return pd.DataFrame(rows, columns=Premium._fields).set_index("requirement").astype(float)

    def sites(self) -> pd.DataFrame:
        """The buses at which more strength would save the featured case most, the best first."""
        rows = self.appraisal.sites if self.appraisal else ()
        return pd.DataFrame(rows, columns=Site._fields).set_index("bus").astype(float)

    def gains(self) -> pd.DataFrame:
        """The modelled converters' gains, by what retuning one would save the featured case."""
        rows = self.appraisal.gains if self.appraisal else ()
        table = pd.DataFrame(rows, columns=GainAdvice._fields)
        return table.set_index(["converter", "gain"]).astype(float)

    def to_frame(self) -> pd.DataFrame:
        """A row for each case."""
        rows = {name: schedule.figures() for name, schedule in self.schedules.items()}
        columns = [*_COLUMNS, "meets_confidence", *_ROBUSTNESS]
        columns += ["outage_violation_rate", "proven_outage_index"] * bool(self.study.outages)
        return pd.DataFrame(
            rows.values(), pd.Index(rows, name="case"), [*columns, "reason", "outcome"]
        )

    def parameters(self) -> pd.DataFrame:
        """The uncertain parameters, by the saving that measuring one brings, then by share.

        A user's own have no `x_pu` or `cv`, so with those there are also `mean` and `std`.
        """
        if not self.study.has_network:
            return pd.DataFrame(columns=["x_pu", "cv"], index=pd.Index([], name="parameter"))
        uncertainty = self.study.uncertainty
        x_pu = np.where(
            np.arange(len(uncertainty.mean)) < uncertainty.reactances, uncertainty.mean, np.nan
        )
        columns = {"x_pu": x_pu, "cv": uncertainty.std / x_pu}
        if uncertainty.has_own:
            columns |= {"mean": uncertainty.mean, "std": uncertainty.std}
        frame = pd.DataFrame(columns, pd.Index(uncertainty.names, name="parameter"))
        if (advice := self.measurements) is None:
            return frame
        frame = frame.assign(variance_share=advice.shares, saving_per_h=advice.saving_per_h)
        # A saving too small to show is round-off, and must not outrank a large share.
        saving = frame.saving_per_h.where(frame.saving_per_h >= self._least_saving, 0.0)
        return frame.iloc[np.lexsort((-frame.variance_share, -saving))]

    @property
    def _least_saving(self) -> float:
        assert self.measurements is not None
        return 1e-6 * abs(self[self.measurements.case].cost_per_h or 0.0)

    @property
    def remarks(self) -> list[str]:
        """Everything that a reader should know besides the alarms."""
        remarks = [*self.study.notes, *idle_settings(self.study), *self.notes]
        remarks += converter_remarks(self.study)
        if isinstance(self.study.custom_index, JointIndex):
            remarks.append(self.study.custom_index.meaning)
        if self.surrogate:
            given, used = self.study.settings.surrogate, self.surrogate.settings
            if any(getattr(given, name) is None for name in used if name != "backoff"):
                chosen = ", ".join(f"{name} = {value:.6g}" for name, value in used.items())
                remarks.append(f"surrogate settings in use, with those left out chosen: {chosen}")
        if self.moments and any(uses_moments(schedule.method) for schedule in self.values()):
            remarks += self.moments.warnings
        for name, schedule in self.schedules.items():
            remarks += [f"{name}: {note}" for note in schedule.overruled]
            modes = schedule.audit and schedule.cost_per_h is not None and schedule.audit.modes
            if modes and (phrase := stability_phrase(modes)) not in schedule.alarm:
                remarks.append(f"{name} {phrase}")
            if schedule.plan.message:
                remarks.append(f"{name}: {schedule.plan.message}")
            if schedule.audit and schedule.audit.shed_mwh > 0.1:
                remarks.append(f"{name} sheds {schedule.audit.shed_mwh:,.1f} MWh of demand")
            if schedule.lacks_prices:
                remarks.append(f"{name}: {LACKS_PRICES}")
            if schedule.safe and schedule.audit and not schedule.audit.conclusive:
                remarks.append(f"{name}: {close_call(schedule.audit)}")
        if self.measurements and (skipped := self.measurements.skipped):
            remarks.append(
                f"there was no time to value {skipped} measurement(s), or a solve failed"
            )
        remarks += self.appraisal.notes if self.appraisal else ()
        if self.study.settings.schedule.ac and self.featured:
            remarks.append(
                "the worth of rules, outages, strength and measurements at the margin comes from "
                "the lossless model, with the AC schedule's commitment"
            )
        unpriced = [s.case for s in self.values() if s.explanation and not s.explanation.is_priced]
        if self.appraisal and not self.appraisal.is_priced:
            unpriced.append(self.appraisal.case)
        remarks += [f"{name}: {_UNPRICED}" for name in dict.fromkeys(unpriced)]
        if self.unaudited:
            remarks.append(f"{self.unaudited.case}: {self.unaudited.plan.message}")
        kept = self.unaudited and self.unaudited.case
        if lost := [name for name in self.unfinished if name != kept]:
            remarks.append(f"interrupted: no result for {', '.join(lost)}")
        return remarks

    def __repr__(self) -> str:
        return f"Run({self.study.name!r})\n{by_outcome(self.to_frame()).to_string()}"

    def _repr_html_(self) -> str:
        return by_outcome(self.to_frame()).to_html()


def run_of(schedule: Schedule) -> Run:
    """A run of this one schedule, with the fit that it used. Nothing is solved again."""
    schedules = {schedule.case: schedule}
    fit = schedule.one_fit, schedule.moments
    return Run(schedule.study, schedule.options, schedules, *fit, seconds=schedule.seconds)
