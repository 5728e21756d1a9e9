"""What the AC power flow of a schedule showed: one sentence, and the report's section."""

from typing import Any

import numpy as np

from jaxdrsc.results.run import Run
from jaxdrsc.schedules.phrases import cell, hour_spans, listed
from jaxdrsc.schedules.schedule import Schedule

_MOST_ROWS = 48
_HEADER = ("hour", "flow", "losses (MW)", "lowest p.u.", "highest p.u.", "buses off limits")
_LINES = ("highest loading", "overloads")


def failures(summary: dict[str, Any], hours: int) -> str:
    """As a clause, which is empty if every hour has a flow within all limits."""
    proven, unknown, voltage, overload = (
        len(summary[f"hours_{key}"])
        for key in ("proven_without_flow", "no_flow_found", "off_voltage_limits", "overloaded")
    )
    lowest, highest = summary["v_min_pu"] or 0, summary["v_max_pu"] or 0
    clauses = {
        f"no flow exists in {proven}": proven,
        f"{'none' if proven else 'no flow'} was found in {unknown}": unknown,
        f"voltages leave their limits in {voltage}": voltage,
        f"a branch is overloaded in {overload}": overload,
    }
    notes = ["", " (though one may exist)", f" ({lowest:.2f} to {highest:.2f} p.u.)"]
    notes.append(f" (at up to {summary['highest_loading'] or 0:.0%} of its rating)")
    said = [
        (text, note) for (text, count), note in zip(clauses.items(), notes, strict=True) if count
    ]
    total = f" of {hours} hour{'s' * (hours > 1)}"
    return listed([text + total * (i == 0) + note for i, (text, note) in enumerate(said)])


def failure_sentences(schedule: Schedule) -> list[str]:
    """One, or none for a schedule that passes or cannot be checked."""
    summary = schedule.explained.ac
    if summary is None or not (clause := failures(summary, schedule.study.hours)):
        return []
    plan = schedule.study.settings.schedule
    settings = ["schedule.ac"] * (not plan.ac)
    if not plan.line_limits and summary["hours_overloaded"]:
        settings.append("schedule.line_limits")
    cure = f"; set {' and '.join(settings)} to true" * bool(settings)
    return [f"Under AC power flow, {clause}{cure}."]


def ac_phrase(summary: dict[str, Any], hours: int) -> str:
    if clause := failures(summary, hours):
        return f"under AC power flow, {clause}"
    return (
        f"every hour has an AC power flow within all limits, at {summary['v_min_pu']:.3f} to "
        f"{summary['v_max_pu']:.3f} p.u. and with {summary['losses_mw']:,.1f} MW of "
        "losses on average"
    )


def ac_section(run: Run, best: Schedule) -> dict[str, Any] | None:
    if (summary := best.explained.ac) is None:
        return None
    table = best.flows()
    intact, outaged = table[table.outage.isna()], table[table.outage.notna()]
    return {
        "case": best.case,
        "lead": [f"In the case {best.case}, {ac_phrase(summary, run.study.hours)}."],
        "without": hour_spans(hours) if (hours := summary["hours_proven_without_flow"]) else "",
        "unknown": hour_spans(hours) if (hours := summary["hours_no_flow_found"]) else "",
        "assumed": listed(run.study.reactive.assumed, 6),
        "hours": [_HEADER + _LINES, *map(_row, _worst(intact[intact.losses_mw.notna()]))],
        "outages": [
            ("outage", *_HEADER, *_LINES),
            *((row.outage, *_row(row)) for row in _worst(outaged)),
        ],
        "is_cut": max(len(intact), len(outaged)) > _MOST_ROWS,
    }


def _worst(table: Any) -> list[Any]:
    """A long table keeps its rows with the most faults, in their order."""
    faults = (table.buses_off_limits + table.overloads).astype(float).fillna(np.inf)
    return list(table.loc[sorted(faults.nlargest(_MOST_ROWS).index)].itertuples())


def _row(row: Any) -> tuple[str, ...]:
    if np.isnan(row.losses_mw):
        return str(row.hour), row.flow, *"–" * 6
    buses, overloads = str(row.buses_off_limits), str(row.overloads)
    return (
        *(str(row.hour), row.flow, cell(row.losses_mw, ",.1f")),
        *(cell(row.v_min_pu, ".3f"), cell(row.v_max_pu, ".3f")),
        f"{buses}, worst {row.worst_bus}" if row.buses_off_limits else buses,
        cell(row.highest_loading, ".0%"),
        f"{overloads}, worst {row.worst_branch}" if row.overloads else overloads,
    )
