"""A sweep's table and plots."""

from pathlib import Path

import pandas as pd

from jaxdrsc.report.exhibits import Exhibit, line_figure, write_exhibits
from jaxdrsc.study.model import Study

RESULT_COLUMNS = (
    *("status", "safe", "cost_per_h", "gap", "violation_rate", "worst_hour_violation_rate"),
    *("meets_confidence", "shed_mwh", "margin", "equivalent_limit", "seconds"),
    *("worst_distribution_violation_rate", "holds_for_ambiguity_set", "proven_index"),
)
COST_AND_VIOLATIONS = {
    "cost_per_h": "cost (currency per hour)",
    "violation_pct": "draws below the limit (%)",
}


def write_sweep(folder: Path, study: Study, table: pd.DataFrame, keys: list[str]) -> None:
    """The first setting runs along the axis; the others, with the case, name the lines."""
    first, *others = keys
    lines = table.assign(violation_pct=100 * table.violation_rate.astype(float))
    for key in others:
        lines["case"] += f", {key} = " + table[key].map(str)
    if table[first].dtype.kind in "iuf":
        lines = lines.sort_values(first, kind="stable")
    else:
        lines[first] = table[first].map(str)
    figure = line_figure(lines, (first, first), COST_AND_VIOLATIONS)
    failed = int(table.error.notna().sum())
    notes = (f"{failed} of {len(table)} points failed; see the last column.",) if failed else ()
    exhibit = Exhibit("sweep", "Cost and violations", table, figure, notes)
    about = f"Varied: {', '.join(keys)}. Fingerprint of the study: {study.fingerprint}."
    write_exhibits(folder, "sweep", f"Sweep of {study.name}", about, [exhibit])
