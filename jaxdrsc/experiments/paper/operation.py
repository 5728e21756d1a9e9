"""The paper's studies of cost, violations and solution time, with `exact` beside them."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxdrsc.experiments.paper import published
from jaxdrsc.experiments.paper.sizes import Size
from jaxdrsc.pipeline import schedule
from jaxdrsc.report.exhibits import Exhibit, line_figure
from jaxdrsc.report.sweep_page import COST_AND_VIOLATIONS
from jaxdrsc.study.model import Study

_CASES = ("none", "nominal", "robust", "exact")


def against_wind(size: Size) -> Exhibit:
    """With the reference settings throughout; the surrogate is fitted again at each capacity."""
    studies = {
        gw: size.study().with_settings({"system.wind_capacity_mw": 1000 * gw})
        for gw in size.wind_gw
    }
    table = _solved(size, "wind_gw", studies, _CASES)
    figure = line_figure(table, ("wind_gw", "wind capacity (GW)"), COST_AND_VIOLATIONS)
    return Exhibit("wind", "Cost and violations against wind capacity", table, figure)


def hourly(size: Size) -> Exhibit:
    study = size.study()
    labels = {"wind_mw": "wind used (MW)", "machines_online": "machines online (count)"}
    tables = {case: schedule(study, case).hourly()[list(labels)] for case in _CASES}
    table = pd.concat(tables, names=["case"]).reset_index()
    means = (
        f"{case} {t.wind_mw.mean():,.0f} MW and {t.machines_online.mean():.2f}"
        for case, t in tables.items()
    )
    note = f"Here, mean wind and machines: {'; '.join(means)}."
    figure = line_figure(table, ("hour", "time (h)"), labels)
    return Exhibit("hourly", "Hourly wind and machines online", table, figure, (note,))


def against_margin(size: Size) -> Exhibit:
    """`robust` and `exact` have no margin, and are drawn as level lines."""
    study = size.study()
    studies = {100 * m: study.with_settings({"stability.margin": m}) for m in size.margins}
    levels = _solved(size, "margin_pct", dict.fromkeys((0, max(studies)), study), _CASES[2:])
    table = pd.concat([_solved(size, "margin_pct", studies, ["margin"]), levels])
    figure = line_figure(table, ("margin_pct", "fixed margin (%)"), COST_AND_VIOLATIONS)
    return Exhibit("margin", "Cost and violations against a fixed margin", table, figure)


def against_uncertainty(size: Size) -> Exhibit:
    study = size.study()
    cv = study.settings.uncertainty.cv
    studies = {
        r: study.with_settings({"uncertainty.cv": cv * r**0.5}) for r in size.variance_ratios
    }
    table = _solved(size, "variance_ratio", studies, _CASES[2:])
    labels = {
        "cost_per_h": "cost (currency per hour)",
        "equivalent_limit": "equivalent limit (p.u.)",
    }
    figure = line_figure(
        table, ("variance_ratio", "variance over the reference variance (ratio)"), labels
    )
    return Exhibit("uncertainty", "Cost and equivalent limit against uncertainty", table, figure)


def timing(size: Size) -> Exhibit:
    """Without refinement, as in the paper, so that a step is one solve."""
    rows = []
    for name, steps, gap, seconds in size.rolls:
        rolling = {
            "schedule.hours": steps,
            "schedule.window_h": size.window_h,
            "surrogate.refine": False,
        }
        study = size.study(name).with_settings(rolling)
        for case in _CASES:
            size.progress(f"timing {case} on {name}")
            found = schedule(study, case, gap=gap, time_limit=steps * seconds)
            facts = {"seconds_per_step": found.figures()["seconds_per_step"]}
            facts["paper_seconds_per_step"] = published.SECONDS_PER_STEP[name].get(case)
            outcome = {"steps": steps, "status": found.status, "worst_gap": found.gap}
            outcome |= {"safe": found.safe, "outcome": found.outcome}
            rows.append({"study": name, "case": case, **facts, **outcome})
    return Exhibit(
        "timing", f"Seconds per step of a rolling {size.window_h}-hour window", pd.DataFrame(rows)
    )


def _solved(size: Size, axis: str, studies: dict[Any, Study], cases: Iterable[str]) -> pd.DataFrame:
    rows = []
    for case in cases:
        for value, study in studies.items():
            size.progress(f"{case} at {axis} = {value:g}")
            facts = schedule(study, case).figures()
            rows.append({axis: value, "case": case, **facts})
    table = pd.DataFrame(rows)
    table["violation_pct"] = 100 * table.violation_rate
    table["worst_hour_pct"] = 100 * table.worst_hour_violation_rate
    figures = ["cost_per_h", "violation_pct", "worst_hour_pct", "equivalent_limit"]
    return table[[axis, "case", "status", *figures, "outcome"]]
