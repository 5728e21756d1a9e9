"""A sweep's table and plots."""

from pathlib import Path

import pandas as pd
from matplotlib.ticker import MaxNLocator

from jaxdrsc.report.exhibits import Exhibit, line_figure, write_exhibits
from jaxdrsc.report.sweep_hours import hour_exhibits, hour_table
from jaxdrsc.report.sweep_months import START, labelled, period_exhibits
from jaxdrsc.report.verdicts import NOT_ASSESSED
from jaxdrsc.study.model import Study

RESULT_COLUMNS = (
    *("status", "safe", "cost_per_h", "gap", "violation_rate", "worst_hour_violation_rate"),
    *("meets_confidence", "shed_mwh", "margin", "equivalent_limit", "seconds"),
    *("worst_distribution_violation_rate", "holds_for_ambiguity_set", "proven_index"),
)
_UNASSESSED = f"{NOT_ASSESSED} Safe means only that the operating constraints hold."
_WINDOW = "schedule.window_h"
_ROLLING = (
    "A rolling run looks only so far ahead, so a cheaper schedule may exist. Its gap, and the word "
    "optimal, speak of each window alone."
)
COST_AND_VIOLATIONS = {
    "cost_per_h": "cost (currency per hour)",
    "violation_pct": "draws below the limit (%)",
}


def sweep_caveats(study: Study, table: pd.DataFrame) -> list[str]:
    """What the table's words safe and optimal do not mean for this study."""
    is_rolling = table[_WINDOW].any() if _WINDOW in table else study.settings.schedule.window_h
    return [_UNASSESSED] * (not study.has_network) + [_ROLLING] * bool(is_rolling)


def _worded(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The varied values as text. An unset one needs a word, or pandas leaves it out of groups."""
    return table.assign(
        **{key: table[key].map(str).astype(str).where(table[key].notna(), "none") for key in keys}
    )


def write_sweep(folder: Path, study: Study, table: pd.DataFrame, keys: list[str]) -> list[Exhibit]:
    """The first setting runs along the axis; the others, with the case, name the lines.

    It returns the sums by month and by plant, which only a sweep over `schedule.start` has.
    """
    worded, hours = _worded(table, keys), hour_table(table, keys)
    sums = period_exhibits(worded, keys) if START in keys else []
    by_hour = hour_exhibits(_worded(hours, keys), keys) if START in keys else []
    hours["stability_machines"] = hours.stability_machines.map("; ".join)
    table = table.drop(columns=["plants", "by_hour"], errors="ignore")
    first, *others = keys
    lines = table.assign(violation_pct=100 * table.violation_rate.astype(float))
    lines["case"] = labelled(worded, others).case
    if table[first].dtype.kind in "iuf" and table[first].notna().all():
        lines = lines.sort_values(first, kind="stable")
    else:
        lines[first] = worded[first]
    figure = line_figure(lines, (first, first), COST_AND_VIOLATIONS)
    if first == START:
        for axes in figure.axes:
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
            axes.tick_params("x", labelrotation=90)
    failed = int(table.error.notna().sum())
    notes = (f"{failed} of {len(table)} points failed; see the column error.",) if failed else ()
    exhibit = Exhibit("sweep", "Cost and violations", table, figure, notes)
    about = f"Varied: {', '.join(keys)}. Fingerprint of the study: {study.fingerprint}."
    about = " ".join([about, *sweep_caveats(study, table)])
    write_exhibits(
        folder,
        "sweep",
        f"Sweep of {study.name}",
        about,
        [*by_hour, *sums, exhibit],
        {"sweep_hours": hours},
    )
    return sums
