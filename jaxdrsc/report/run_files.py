"""The files of a run."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.cases.pieces import Piece
from jaxdrsc.cases.pipeline import run_of
from jaxdrsc.cases.run import Run
from jaxdrsc.cases.schedule import Schedule
from jaxdrsc.report.files import csv_bytes, json_bytes, write_together
from jaxdrsc.report.provenance import provenance
from jaxdrsc.report.run_page import run_page
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.outages import INTACT
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.propagation import propagate
from jaxdrsc.uncertainty.statistics import Moments

_SCHEDULE = ("case", "hour", "unit", "online", "power_mw")


def write_results(run: Run | Schedule, folder: str | os.PathLike[str]) -> None:
    """Write results.json, schedule.csv, prices.csv and report.html, and the tables that apply."""
    run = run_of(run) if isinstance(run, Schedule) else run
    if not isinstance(run, Run):
        raise StudyError(
            f"write_results takes the result of run or of schedule, not {type(run).__name__}"
        )
    solved = run.with_hours
    rows = [found.to_frame() for found in solved] or [pd.DataFrame(columns=_SCHEDULE)]
    files = {"schedule.csv": csv_bytes(pd.concat(rows))}
    if solved:
        files["prices.csv"] = csv_bytes(pd.concat(map(_prices, solved)))
    if any(found.plan.operation and found.plan.operation.tree.branches for found in solved):
        files["scenarios.csv"] = csv_bytes(pd.concat(s.to_frame(scenarios=True) for s in solved))
    files |= {name: csv_bytes(table) for name, table in _security_tables(run).items()}
    files["report.html"] = run_page(run).encode()
    files["results.json"] = json_bytes(results_json(run) | {"files": list(files)})
    write_together(Path(folder), files, listing="results.json")


def results_json(run: Run) -> dict[str, Any]:
    cases = {name: found.summary() for name, found in run.schedules.items()}
    for name, found in run.schedules.items():
        if found.surrogate and found.surrogate is not run.surrogate:
            cases[name]["surrogate"] = _describe(found.surrogate)
        if found.pieces:
            cases[name]["pieces"] = [_describe_piece(name, piece) for piece in found.pieces]
    surrogate = run.surrogate and _describe(run.surrogate)
    if surrogate and run.moments:
        surrogate |= _describe_moments(run.moments)
    surrogate = surrogate or next((c["pieces"][0] for c in cases.values() if "pieces" in c), None)
    options = run.options
    return provenance(run.study) | {
        "solvers": {"cone": "clarabel", "mip": options.solver},
        "gap": options.gap,
        "time_limit_s": options.time_limit,
        "timings_s": run.seconds,
        "surrogate": surrogate,
        "cases": cases,
        "unfinished": run.unfinished,
        "parameters": run.parameters().to_dict("index"),
        "appraisal": run.appraisal
        and {
            "case": run.appraisal.case,
            "solved_case": run.appraisal.solved_case,
            "premiums": run.premiums().to_dict("index"),
            "sites": run.sites().reset_index().to_dict("records"),
        },
        "notes": run.remarks,
    }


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


def _describe_moments(moments: Moments) -> dict[str, Any]:
    spread = {"covariance": moments.covariance, "warnings": moments.warnings}
    return {"propagation": moments.method, "mean": moments.mean} | spread


def _describe_piece(case: str, piece: Piece) -> dict[str, Any]:
    """`learned` fits labels that already hold the uncertainty, so its pieces have no moments."""
    training = piece.surrogate.training
    anchor: dict[str, Any] = {"anchor": {"online": training.online[0], "w": training.wind[0, 0]}}
    anchor |= {"index": piece.part.name} if piece.part else {}
    anchor |= {"outage": piece.outage.name} if piece.outage != INTACT else {}
    if case == "learned":
        return _describe(piece.surrogate) | anchor
    moments = piece.moments or propagate(piece.surrogate)
    # A hundred covariances of a hundred features are most of the file, so they get nine digits.
    covariance = moments.covariance.round(8 - int(np.log10(moments.variance.max() or 1.0)))
    return (
        _describe(piece.surrogate)
        | anchor
        | _describe_moments(moments)
        | {"covariance": covariance}
    )


def _security_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Those that have rows. Strength is valued for the featured case alone."""
    whole = [found for found in run.values() if found.cost_per_h is not None]
    tables = {
        "outages.csv": {found.case: found.outages() for found in whole},
        "rules.csv": {found.case: found.rules() for found in whole},
    }
    if run.appraisal and run.study.has_network and run.study.is_gscr:
        found = run[run.appraisal.case]
        worth = found.strength().stack().dropna().reset_index(name="worth_per_mva")
        times = found.hourly().filter(["timestamp"])
        tables["strength.csv"] = {found.case: worth.join(times, on="hour")}
    return {
        name: pd.concat(filled, names=["case"]).reset_index("case")
        for name, by_case in tables.items()
        if (filled := {case: table for case, table in by_case.items() if len(table)})
    }


def _prices(found: Schedule) -> pd.DataFrame:
    table = found.prices().stack().reset_index(name="energy_price")
    table.insert(0, "case", found.case)
    return table.join(found.hourly().filter(["stability_price", "timestamp"]), on="hour")
