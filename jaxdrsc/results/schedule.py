"""One case's result, as arrays and as DataFrames."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.advice.gradient import CostGradient, cost_gradient
from jaxdrsc.audit.index.resolution import allowed_rate
from jaxdrsc.audit.index.weak_spots import WeakSpots, find_weak_spots
from jaxdrsc.cases.exact import ExactCase
from jaxdrsc.cases.fitted.case import FittedCase, uses_moments
from jaxdrsc.cases.solution import Solution
from jaxdrsc.results.ac_tables import flow_table, voltage_table
from jaxdrsc.results.modes import mode_table, stability_phrase
from jaxdrsc.results.phrases import hour_after, percent
from jaxdrsc.results.security_tables import outage_table, rule_table
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.scheduling.plan import Operation
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.units import column
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.propagation import known_moments
from jaxdrsc.uncertainty.statistics import Moments

_MOST_HOURS_EXAMINED = 168
_AUDITED = (
    *("violation_rate", "worst_hour_violation_rate"),
    *("worst_distribution_violation_rate", "proven_index"),
    *("outage_violation_rate", "proven_outage_index", "worst_outage"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Solution):
    """With scenarios, hourly arrays and tables follow the most probable one."""

    @classmethod
    def of(cls, solution: Solution) -> "Schedule":
        return cls(
            **{part.name: getattr(solution, part.name) for part in fields(Solution) if part.init}
        )

    @property
    def one_fit(self) -> Surrogate | None:
        """The study's own fit, if that is what this schedule meets."""
        is_own = isinstance(self.method, FittedCase) and self.method.fits_true_index
        return self.surrogate if is_own and not self.pieces else None

    @property
    def moments(self) -> Moments | None:
        """Those of the study's own fit, if this schedule rests on them."""
        return known_moments(self.one_fit) if uses_moments(self.method) and self.one_fit else None

    def cost_gradient(self) -> CostGradient:
        """In each parameter's mean and spread, the limit and the confidence, with the commitment
        held. It raises `StudyError` where that is not defined."""
        return cost_gradient(self)

    def weak_spots(self, progress: Progress = silent) -> WeakSpots:
        """Its binding modes, and the machines that run only for stability. Of a long schedule,
        the hours with the lowest index are examined."""
        if not self.study.has_network:
            return WeakSpots(0, (), ())

        def find() -> WeakSpots:
            rows = self.operation.tree.central
            assert self.audit is not None and self.record is not None
            order = np.argsort(self.audit.spread.low[rows], kind="stable")
            rows = np.sort(rows[order[:_MOST_HOURS_EXAMINED]])
            return find_weak_spots(self.study, self.record, rows, progress)

        return self.once("weak spots", find)

    def examine(self, progress: Progress) -> None:
        """Compute now, with progress, what is otherwise computed when first asked for."""
        if self.audit is not None and self.cost_per_h is not None:
            self.audit.robustness(lambda text: progress(f"{self.case}: {text}"))
            self.weak_spots(lambda text: progress(f"{self.case}: {text}"))
            if self.study.has_network:
                progress(f"{self.case}: finding the worst outage of each hour")
                _ = self.audit.worst_outages

    def price_security(self, progress: Progress) -> None:
        """The same for the tables of its outages and its rules."""
        if self.cost_per_h is not None and (
            self.study.outages or self.study.settings.rules.in_force
        ):
            progress(f"{self.case}: pricing the outages and the rules")
            self.outages()
            self.rules()

    @property
    def alarm(self) -> str:
        """What the audit found that this case should have ruled out."""
        if (audit := self.audit) is None:
            return ""
        if audit.breaches:
            return f"{self.case} breaks an operating constraint: {audit.breaches[0]}"
        if self.method.robust and audit.meets_confidence and audit.modes and not audit.modes.stable:
            cure = "; set stability.index = withstand" * (
                self.study.settings.stability.index != "withstand"
            )
            return f"{self.case} {stability_phrase(audit.modes)}. Do not run this schedule{cure}."
        if not self.method.robust or audit.meets_confidence:
            return ""
        (hour, outage, rate, _), allowed = audit.likeliest_failure, allowed_rate(self.study)
        if not audit.conclusive:
            cure = "Raise audit.draws" if self.study.uncertainty.rows is None else "Add samples"
            return (
                f"{self.case} IS NOT SHOWN TO MEET ITS CONFIDENCE: the audit cannot tell whether "
                f"{hour_after(hour, outage)} fails more often than the {percent(allowed)} that is "
                f"allowed. {cure}."
            )
        cures = ["set surrogate.refine = true or allow more time"] * (self.surrogate is not None)
        cures += ["use the case exact"] * (self.study.is_coupled and self.surrogate is not None)
        cures += ["use the case exact-joint"] * (type(self.method) is ExactCase)
        return (
            f"{self.case} MISSES ITS CONFIDENCE: in {hour_after(hour, outage)} the true "
            f"{self.study.index_name} is below the limit in {percent(rate, allowed)} "
            f"of draws, where {percent(allowed)} is allowed. "
            f"Do not run this schedule; {', or '.join(cures) or 'choose a wider ambiguity set'}."
        )

    def summary(self) -> dict[str, Any]:
        """The case's entry in results.json."""
        whole = self.audit is not None and self.cost_per_h is not None
        weak_spots = self.weak_spots().summary() if whole else None
        is_audited = self.audit is not None or self.plan.operation is None
        return self.figures() | {"audited": is_audited, "safe": self.safe, "weak_spots": weak_spots}

    def figures(self) -> dict[str, Any]:
        """What tables show of it. An unfinished schedule has no violation rates."""
        plan = self.plan
        audit = dict.fromkeys(_AUDITED)
        if self.audit and self.cost_per_h is not None:
            audit = self.audit.summary()
        return {
            "status": plan.status,
            "reason": self.reason,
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
        run, names = self.operation, [unit.name for unit in self.study.units]
        tree, nodes = run.tree, np.arange(len(run.tree)) if scenarios else run.tree.central
        columns = {"hour": tree.hour}
        if scenarios:
            columns |= {"node": nodes, "parent": tree.parent, "probability": tree.probability}
        frame = pd.DataFrame(
            {
                "case": self.case,
                **{name: values[nodes].repeat(len(names)) for name, values in columns.items()},
                "unit": names * len(nodes),
                "online": run.online[nodes].ravel(),
                "power_mw": run.power_mw[nodes].ravel(),
            }
        )
        frame = self.with_times(frame, frame.hour)
        if run.q_mvar is not None and run.v_pu is not None:
            frame = frame.assign(q_mvar=run.q_mvar[nodes].ravel(), v_pu=run.v_pu[nodes].ravel())
        if not self.study.converters:
            return frame
        assert self.record is not None
        connected_mw = run.online * column(self.study.units, "p_max_mw")
        connected_mw[:, self.study.is_farm] = self.record.points(self.study).connected_mw
        return frame.assign(connected_mw=connected_mw[nodes].ravel())

    def hourly(self) -> pd.DataFrame:
        """Totals, the true index with its 5% and 95% quantiles, and prices, for each hour."""
        run, study = self.operation, self.study
        assert self.audit is not None and self.record is not None
        wind = np.array([unit.is_wind for unit in study.units])
        machines = np.array([unit.kind == "sg" for unit in study.units])
        spread, load = self.audit.spread, study.network.load_mw.clip(0)
        columns = {
            "demand_mw": run.tree.demand_mw,
            "wind_available_mw": run.tree.availability @ (wind * column(study.units, "p_max_mw")),
            "wind_mw": run.power_mw @ wind,
            "shed_mw": self.record.shed_mw.clip(0).round(3),
            "machines_online": run.online @ machines,
            "index": spread.nominal,
            "index_low": spread.low,
            "index_high": spread.high,
            "violation_rate": spread.violation_rate,
            "energy_price": np.average(run.energy_price, 1, load if load.any() else None),
            "stability_price": run.stability_price,
        }
        if study.settings.schedule.ac:
            columns["losses_mw"] = self.record.losses_mw
        if study.others:
            columns["other_mw"] = run.power_mw @ [unit.kind == "other" for unit in study.units]
        if study.stores:
            stored = run.power_mw[:, column(study.units, "energy_mwh") > 0]
            columns["charge_mw"] = (-stored).clip(0).sum(axis=1)
            columns["discharge_mw"] = stored.clip(0).sum(axis=1)
        frame = _by_hour(pd.DataFrame(columns), run)
        return self.with_times(frame, frame.index)

    def curtailment(self) -> pd.DataFrame:
        """The available and the curtailed energy of each wind or solar plant."""
        run, units = self.operation, self.study.units
        available = run.tree.availability[run.tree.central] * column(units, "p_max_mw")
        curtailed = (available - run.power_mw[run.tree.central]).clip(0)
        energies = {"available_mwh": available.sum(axis=0), "curtailed_mwh": curtailed.sum(axis=0)}
        frame = pd.DataFrame(energies, pd.Index([unit.name for unit in units], name="plant"))
        return frame[[unit.is_wind for unit in units]].round(3)

    def with_times(self, frame: pd.DataFrame, hours: Any) -> pd.DataFrame:
        """The timestamp comes last, so that the other columns keep their places."""
        times = self.study.profiles.times
        return frame if times is None else frame.assign(timestamp=times[np.asarray(hours)])

    def prices(self) -> pd.DataFrame:
        """The cost of one more MWh: hours by buses."""
        run, buses = self.operation, self.study.network.buses
        frame = pd.DataFrame(run.energy_price[:, buses >= 0], columns=buses[buses >= 0])
        return _by_hour(frame, run).rename_axis(columns="bus")

    def outages(self) -> pd.DataFrame:
        """The worst outage of each hour. With security, also those that bind or fail."""
        return self._security_table(outage_table)

    def modes(self) -> pd.DataFrame:
        """The least damped mode and the true margin of each hour, at each point that was judged."""
        has_scenarios = self.operation.tree.branches
        if self.audit is None or self.audit.modes is None:
            raise StudyError("modes need a modelled converter; set stability.converter")
        table = mode_table(self.audit.modes, bool(has_scenarios))
        return self.with_times(table, table.hour)

    def rules(self) -> pd.DataFrame:
        """Each of the study's rules in each hour: its value, whether it binds, and its prices."""
        return self._security_table(rule_table)

    def flows(self) -> pd.DataFrame:
        """Each hour's AC power flow, intact and after each outage that binds."""
        return self._security_table(flow_table)

    def voltages(self) -> pd.DataFrame:
        """Each bus's voltage in each hour that has an AC power flow."""
        return self._security_table(voltage_table)

    def strength(self) -> pd.DataFrame:
        """What one more MVA of fault level would save, with the commitment held: hours by buses."""
        self.study.require_network("the worth of strength")
        if not self.study.is_coupled:
            raise StudyError(
                f"strength is valued for gSCR and withstand only, not for {self.study.index_name}"
            )
        buses = self.study.network.buses
        frame = pd.DataFrame(self.marginals().strength[:, buses >= 0], columns=buses[buses >= 0])
        return _by_hour(frame, self.operation).rename_axis(columns="bus")

    def _security_table(self, make: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        table = make(self).copy()
        return self.with_times(table, table.hour.astype(int))

    def __repr__(self) -> str:
        cost = "no schedule" if self.cost_per_h is None else f"{self.cost_per_h:,.1f} per hour"
        return (
            f"Schedule({self.case}: {self.status}, {cost}, {'safe' if self.safe else 'NOT safe'})"
        )


def _by_hour(frame: pd.DataFrame, run: Operation) -> pd.DataFrame:
    return frame.iloc[run.tree.central].reset_index(drop=True).rename_axis("hour")
