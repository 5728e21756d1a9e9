"""A run's answer in words and cells, the same for the terminal and the page."""

import numpy as np

from jaxdrsc.cases.run import Run
from jaxdrsc.cases.schedule import Schedule

HEADER = ("case", "safe", "cost per hour", "violations", "worst hour", "status", "gap")


def case_rows(run: Run) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for name, found in run.schedules.items():
        facts = found.summary()
        rows.append(
            (
                name,
                "no schedule" if found.cost_per_h is None else "yes" if found.safe else "NO",
                cell(found.cost_per_h, ",.0f"),
                cell(facts["violation_rate"], ".1%"),
                cell(facts["worst_hour_violation_rate"], ".1%"),
                found.status,
                cell(found.gap, ".2%"),
            )
        )
    return rows


def cell(value: float | None, style: str) -> str:
    return "–" if value is None or np.isnan(value) else format(value, "z" + style)


def findings(run: Run) -> list[str]:
    """Which schedule to take, what its safety costs, when it is tight, and what to measure."""
    safe = [found for found in run.schedules.values() if found.safe]
    if not safe:
        return ["No schedule here passed the audit.", *_details(run)]
    best = min(safe, key=lambda found: round(found.cost_per_h or 0.0, 2))
    cost = best.cost_per_h or 0.0
    lines = [f"The cheapest safe schedule is {best.case}, at {cost:,.0f} per hour."]
    if (free := run.schedules.get("none")) and free.cost_per_h and free is not best:
        extra = cost - free.cost_per_h
        share = extra / abs(free.cost_per_h)
        lines.append(f"Safety costs {extra:z,.0f} per hour, {share:z.1%} more than none.")
    lines.append(_tight_hours(best))
    if run.measurements and (top := run.parameters().iloc[0]).variance_share > 0:
        line = (
            f"Measure {top.name} first: it causes {top.variance_share:.0%} of the margin's variance"
        )
        if top.saving_per_h >= 0.5:
            amount = f"{'' if run.measurements.recommitted else 'at least '}{top.saving_per_h:,.0f}"
            line += f", and knowing it would save {run.measurements.case} {amount} per hour"
        lines.append(line + ".")
    return lines + _details(run)


def _tight_hours(found: Schedule) -> str:
    """Tight means that stability has a price, or that the band comes within 5% of the limit."""
    table, limit = found.hourly(), found.study.limit
    tight = (table.stability_price > 1e-2) | (table.index_low < limit + 0.05 * abs(limit))
    if not (hours := np.flatnonzero(tight)).size:
        return "No hour is near the limit."
    runs = np.split(hours, np.flatnonzero(np.diff(hours) > 1) + 1)
    spans = [f"{r[0]}–{r[-1]}" if len(r) > 1 else str(r[0]) for r in runs]
    closest, listed = table.index_low.idxmin(), ", ".join(spans[:12] + ["…"] * (len(spans) > 12))
    return (
        f"Its tight hours are {listed}. Hour {closest} is the closest: {found.study.index_name} is "
        f"at least {table.index_low[closest]:.3f} in 95% of draws, against a limit of {limit:g}."
    )


def _details(run: Run) -> list[str]:
    lines = []
    for name, found in run.schedules.items():
        if found.margin is not None:
            lines.append(f"{name} raises the limit by {found.margin:.1%}.")
        if found.equivalent_limit is not None:
            lines.append(f"{name} acts as a mean limit of {found.equivalent_limit:.3f}.")
        if seconds := found.plan.step_seconds:
            lines.append(
                f"{name} rolled {len(seconds)} windows at {np.mean(seconds):.2f} s a step."
            )
    return lines
