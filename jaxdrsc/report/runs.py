"""A whole run: its cases side by side, and its files."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdrsc.report.files import csv_bytes, json_bytes, write_together
from jaxdrsc.report.provenance import provenance
from jaxdrsc.report.results import Measurements, Schedule
from jaxdrsc.report.run_page import run_page
from jaxdrsc.scheduling.options import Options
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.statistics import Moments

_COLUMNS = ("status", "cost_per_h", "gap", "violation_rate", "worst_hour_violation_rate")
_SCHEDULE = ("case", "hour", "unit", "online", "power_mw")


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """`run["robust"]` is a case's `Schedule`."""

    study: Study
    options: Options
    schedules: dict[str, Schedule] = field(default_factory=dict)
    surrogate: Surrogate | None = None
    moments: Moments | None = None
    measurements: Measurements | None = None
    notes: tuple[str, ...] = ()
    unfinished: tuple[str, ...] = ()
    seconds: dict[str, float] = field(default_factory=dict)

    def __getitem__(self, case: str) -> Schedule:
        return self.schedules[case]

    def to_frame(self) -> pd.DataFrame:
        """A row for each case."""
        rows = {name: found.summary() for name, found in self.schedules.items()}
        columns = [*_COLUMNS, "meets_confidence"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="case"), columns)

    def parameters(self) -> pd.DataFrame:
        """The uncertain reactances, the one most worth measuring first."""
        uncertainty = self.study.uncertainty
        columns = {"x_pu": uncertainty.mean, "cv": uncertainty.std / uncertainty.mean}
        frame = pd.DataFrame(columns, pd.Index(uncertainty.names, name="parameter"))
        if (found := self.measurements) is None:
            return frame
        frame = frame.assign(variance_share=found.shares, saving_per_h=found.saving_per_h)
        return frame.sort_values("variance_share", ascending=False, kind="stable")

    @property
    def remarks(self) -> list[str]:
        """Everything that a reader should know besides the alarms."""
        remarks = [*self.study.notes, *self.notes]
        if self.surrogate:
            given, used = self.study.settings.surrogate, self.surrogate.settings
            if any(getattr(given, name) is None for name in used if name != "backoff"):
                chosen = ", ".join(f"{name} = {value:.6g}" for name, value in used.items())
                remarks.append(f"surrogate settings in use, with those left out chosen: {chosen}")
        if self.moments and "robust" in self.schedules:
            remarks += self.moments.warnings
        for name, found in self.schedules.items():
            if found.plan.message:
                remarks.append(f"{name}: {found.plan.message}")
            if found.audit and found.audit.shed_mwh > 0.1:
                remarks.append(f"{name} sheds {found.audit.shed_mwh:,.1f} MWh of demand")
        if self.unfinished:
            remarks.append(f"interrupted: no result for {', '.join(self.unfinished)}")
        return remarks

    def summary(self) -> dict[str, Any]:
        """The content of results.json."""
        cases = {name: found.summary() for name, found in self.schedules.items()}
        for name, found in self.schedules.items():
            if found.surrogate and found.surrogate is not self.surrogate:
                cases[name]["surrogate"] = _describe(found.surrogate)
        surrogate = self.surrogate and _describe(self.surrogate)
        if surrogate and (moments := self.moments):
            surrogate |= {"propagation": moments.method, "mean": moments.mean}
            surrogate |= {"covariance": moments.covariance, "warnings": moments.warnings}
        options = self.options
        return provenance(self.study) | {
            "solvers": {"cone": "clarabel", "mip": options.solver},
            "gap": options.gap,
            "time_limit_s": options.time_limit,
            "timings_s": self.seconds,
            "surrogate": surrogate,
            "cases": cases,
            "unfinished": self.unfinished,
            "parameters": self.parameters().to_dict("index"),
            "notes": self.remarks,
        }

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write results.json, schedule.csv, prices.csv and report.html, and any scenarios.csv."""
        solved = [found for found in self.schedules.values() if found.record]
        rows = [found.to_frame() for found in solved] or [pd.DataFrame(columns=_SCHEDULE)]
        files = {"schedule.csv": csv_bytes(pd.concat(rows))}
        if solved:
            files["prices.csv"] = csv_bytes(pd.concat(map(_prices, solved)))
        if any(found.plan.operation and found.plan.operation.tree.branches for found in solved):
            files["scenarios.csv"] = csv_bytes(
                pd.concat(s.to_frame(scenarios=True) for s in solved)
            )
        files["report.html"] = run_page(self).encode()
        files["results.json"] = json_bytes(self.summary() | {"files": list(files)})
        write_together(Path(folder), files, listing="results.json")

    def __repr__(self) -> str:
        return f"Run({self.study.name!r})\n{self.to_frame().to_string()}"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html()


def _describe(surrogate: Surrogate) -> dict[str, Any]:
    return {
        "features": surrogate.feature_names,
        "coefficients": surrogate.coefficients,
        "settings": surrogate.settings,
        "training_points": surrogate.training.size,
        "active_constraints": surrogate.active_constraints,
        "unstable_points_accepted": surrogate.score.unstable_accepted,
        "stable_points_rejected": surrogate.score.stable_rejected,
    }


def _prices(found: Schedule) -> pd.DataFrame:
    table = found.prices().stack().reset_index(name="energy_price")
    table.insert(0, "case", found.case)
    return table.join(found.hourly()["stability_price"], on="hour")
