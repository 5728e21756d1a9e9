"""A sweep's table and plots."""

from pathlib import Path

import pandas as pd
from matplotlib.ticker import MaxNLocator

from jaxdrsc.report.exhibits import Exhibit, line_figure, write_exhibits
from jaxdrsc.report.sweep_hours import hour_exhibits, hour_table
from jaxdrsc.report.sweep_months import START, period_exhibits
from jaxdrsc.report.verdicts import NOT_ASSESSED
from jaxdrsc.study.model import Study

RESULT_COLUMNS = (
    *("status", "safe", "cost_per_h", "gap", "violation_rate", "worst_hour_violation_rate"),
    *("meets_confidence", "shed_mwh", "margin", "equivalent_limit", "seconds"),
    *("worst_distribution_violation_rate", "holds_for_ambiguity_set", "proven_index"),
)
UNASSESSED_SWEEP = f"{NOT_ASSESSED} Safe means only that the operating constraints hold."
COST_AND_VIOLATIONS = {
    "cost_per_h": "cost (currency per hour)",
    "violation_pct": "draws below the limit (%)",
}


def write_sweep(folder: Path, study: Study, table: pd.DataFrame, keys: list[str]) -> list[Exhibit]:
    """The first setting runs along the axis; the others, with the case, name the lines.

    It returns the sums by month and by plant, which only a sweep over `schedule.start` has.
    """
    sums = period_exhibits(table, keys) if START in keys else []
    hours = hour_table(table, keys)
    by_hour = hour_exhibits(hours, keys) if START in keys else []
    hours["stability_machines"] = hours.stability_machines.map("; ".join)
    table = table.drop(columns=["plants", "by_hour"], errors="ignore")
    first, *others = keys
    lines = table.assign(violation_pct=100 * table.violation_rate.astype(float))
    for key in others:
        lines["case"] += f", {key} = " + table[key].map(str)
    if table[first].dtype.kind in "iuf":
        lines = lines.sort_values(first, kind="stable")
    else:
        lines[first] = table[first].map(str)
    figure = line_figure(lines, (first, first), COST_AND_VIOLATIONS)
    if first == START:
        for axes in figure.axes:
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
            axes.tick_params("x", labelrotation=90)
    failed = int(table.error.notna().sum())
    notes = (f"{failed} of {len(table)} points failed; see the column error.",) if failed else ()
    exhibit = Exhibit("sweep", "Cost and violations", table, figure, notes)
    about = f"Varied: {', '.join(keys)}. Fingerprint of the study: {study.fingerprint}."
    if not study.has_network:
        about += f" {UNASSESSED_SWEEP}"
    write_exhibits(
        folder,
        "sweep",
        f"Sweep of {study.name}",
        about,
        [*by_hour, *sums, exhibit],
        {"sweep_hours": hours},
    )
    return sums
