"""A run's answer in words and cells, the same for the terminal and the page."""

import numpy as np

from jaxdrsc.audit.index.resolution import allowed_rate
from jaxdrsc.report.security import security_lines
from jaxdrsc.report.verdicts import (
    KINDS,
    NOT_ASSESSED,
    audit_cells,
    audit_header,
    safe_cell,
    worst_distribution_line,
)
from jaxdrsc.report.weak_spots import weak_spot_lines
from jaxdrsc.results.phrases import cell, hour_spans, percent
from jaxdrsc.results.run import Run
from jaxdrsc.results.schedule import Schedule


def case_header(run: Run) -> tuple[str, ...]:
    return "case", "safe", "cost per hour", *audit_header(run.study), "status", "gap"


def case_rows(run: Run) -> list[tuple[str, ...]]:
    return [
        (
            name,
            "no schedule" if found.cost_per_h is None else safe_cell(run.study, found.safe),
            cell(found.cost_per_h, ",.0f"),
            *audit_cells(run.study, None if found.cost_per_h is None else found.audit),
            found.status,
            cell(found.gap, ".2%"),
        )
        for name, found in run.schedules.items()
    ]


def findings(run: Run) -> list[str]:
    """Which schedule to take, what it costs, when and where it is tight, and what to measure."""
    best = run.featured
    if not run.study.has_network:
        return [_operation_only(best), NOT_ASSESSED, *security_lines(run), *_details(run)]
    if best is None or not best.safe:
        return ["No schedule here passed the audit.", *security_lines(run), *_details(run)]
    lines = _recommendation(run, best) if best.holds_for_ambiguity_set else _warning(run, best)
    lines += _cheaper_but_weaker(run, best)
    if (free := run.schedules.get("none")) and free.cost_per_h and free is not best:
        extra = _cost(best) - _cost(free)
        lines.append(
            f"The case {best.case} costs {extra:z,.0f} per hour more than a schedule with no "
            f"stability constraint, which is {extra / abs(free.cost_per_h):z.1%} more."
        )
    lines += [_tight_hours(best), *weak_spot_lines(best), *security_lines(run)]
    return [*lines, *_advice(run), *_details(run)]


def _operation_only(found: Schedule | None) -> str:
    if found is None or not found.safe:
        return "No schedule here passed the audit."
    return (
        f"The schedule meets every operating constraint, and costs "
        f"{(found.cost_per_h or 0.0) * found.study.hours:,.0f} over its {found.study.hours} hours."
    )


def _cost(found: Schedule) -> float:
    return round(found.cost_per_h or 0.0, 2)


def _recommendation(run: Run, best: Schedule) -> list[str]:
    assert best.audit is not None
    study, cost = best.study, f"{best.case}, at {best.cost_per_h:,.0f} per hour"
    line = f"The cheapest safe schedule is {cost}."
    if _cheaper(run, best):
        line = f"The cheapest schedule that holds for the study's ambiguity set is {cost}."
    if (ambiguity := study.settings.uncertainty.ambiguity) == "gaussian":
        if not study.uncertainty.is_normal:
            return [line, f"It holds under the normal distribution and {study.uncertainty.draws}."]
        return [line, "It holds under the normal distribution only, as this study asks."]
    allowed, rate = allowed_rate(study), best.audit.worst_distribution_violation_rate
    return [
        line,
        f"It holds beyond {study.uncertainty.draws}: the worst {KINDS[ambiguity]} that the audit "
        f"found, with the study's mean and covariance, breaks an hour with probability "
        f"{percent(rate, allowed)}, where {percent(allowed)} is allowed.",
    ]


def _warning(run: Run, best: Schedule) -> list[str]:
    assert best.audit is not None
    lines = [
        "No schedule here holds for the study's ambiguity set.",
        f"The case {best.case}, at {best.cost_per_h:,.0f} per hour, comes nearest. It is safe "
        f"under {best.study.uncertainty.draws}, but {worst_distribution_line(best.audit)}.",
    ]
    if best.study.is_gscr and "exact-joint" not in run.schedules:
        lines.append("The case exact-joint widens each hour's margin until the schedule holds.")
    return lines


def _cheaper(run: Run, best: Schedule) -> list[Schedule]:
    return [found for found in run.schedules.values() if found.safe and _cost(found) < _cost(best)]


def _cheaper_but_weaker(run: Run, best: Schedule) -> list[str]:
    return [
        f"The case {found.case} is cheaper, at {found.cost_per_h:,.0f} per hour, but holds only "
        f"for {run.study.uncertainty.draws}: {worst_distribution_line(found.audit)}."
        for found in _cheaper(run, best)
        if found.audit
    ]


def _tight_hours(found: Schedule) -> str:
    """Tight means that a mode binds, that stability has a price, or that the band comes within
    5% of the limit."""
    table, limit = found.hourly(), found.study.limit
    tight = (table.stability_price > 1e-2) | (table.index_low < limit + 0.05 * abs(limit))
    binding = {hour for spot in found.weak_spots().modes for hour in spot.hours}
    if not (hours := sorted(binding.union(np.flatnonzero(tight).tolist()))):
        return "No hour is near the limit."
    closest = table.index_low.idxmin()
    return (
        f"The tight hours of {found.case} are {hour_spans(hours)}. Hour {closest} is the closest: "
        f"{found.study.index_name} is at least {table.index_low[closest]:.3f} in 95% of "
        f"{found.study.uncertainty.draws}, against a limit of {limit:g}."
    )


def _advice(run: Run) -> list[str]:
    if not run.measurements or not (top := run.parameters().iloc[0]).variance_share > 0:
        return []
    share = f"causes {top.variance_share:.0%} of the variance of the stability margin"
    what = "value" if np.isnan(top.x_pu) else "reactance"
    if not top.saving_per_h >= 0.5:
        return [f"Measure {top.name} first: its {what} {share}."]
    amount = f"{'' if run.measurements.recommitted else 'at least '}{top.saving_per_h:,.0f}"
    return [
        f"Measure {top.name} first: knowing its {what} would save the case "
        f"{run.measurements.case} {amount} per hour. It {share}."
    ]


def _details(run: Run) -> list[str]:
    lines = []
    for name, found in run.schedules.items():
        if found.audit and found.cost_per_h is not None and (indices := found.audit.indices):
            rates = [
                f"{percent(v['worst_hour_violation_rate'])} for {k}" for k, v in indices.items()
            ]
            lines.append(f"In the case {name}, the worst hour's violations are {', '.join(rates)}.")
        if found.margin is not None:
            lines.append(f"The case {name} raises the limit by {found.margin:.1%}.")
        if found.equivalent_limit is not None:
            lines.append(
                f"To allow for uncertainty, the case {name} keeps its fitted index at "
                f"{found.equivalent_limit:.3f} or more on average, "
                f"instead of {found.study.limit:g}."
            )
        if len(found.pieces) > 1:
            lines.append(f"The case {name} fits its index in {len(found.pieces)} pieces.")
        if seconds := found.plan.step_seconds:
            lines.append(
                f"The case {name} rolled {len(seconds)} windows at {np.mean(seconds):.2f} s a step."
            )
    return lines
