"""The sentences that open each section of the report."""

import numpy as np

from jaxdrsc.report.answer import cheaper_but_weaker
from jaxdrsc.report.security import security_lines
from jaxdrsc.report.weak_spots import weak_spot_lines
from jaxdrsc.results.run import Run
from jaxdrsc.schedules.phrases import amount, hour_spans, percent
from jaxdrsc.schedules.schedule import Schedule


def findings(run: Run) -> dict[str, list[str]]:
    """By section. They describe the featured schedule."""
    best = run.featured
    is_assessed = best is not None and best.safe and run.study.has_network
    return {
        "cases": [*(cheaper_but_weaker(run, best) if best else ()), *_details(run)],
        "weak": [_tight_hours(best), *weak_spot_lines(best)] if best and is_assessed else [],
        "measure": _advice(run) if is_assessed else [],
        "gains": _gain_lines(run),
        **security_lines(run),
    }


def _tight_hours(schedule: Schedule) -> str:
    """Tight means that a mode binds, that stability has a price, or that the band comes within
    5% of the limit."""
    table, limit = schedule.hourly(), schedule.study.limit
    tight = (table.stability_price > 1e-2) | (table.index_low < limit + 0.05 * abs(limit))
    binding = {hour for spot in schedule.weak_spots().modes for hour in spot.hours}
    if not (hours := sorted(binding.union(np.flatnonzero(tight).tolist()))):
        return "No hour is near the limit."
    closest = table.index_low.idxmin()
    return (
        f"The tight hours of {schedule.case} are {hour_spans(hours)}. Hour {closest} is "
        "the closest: "
        f"{schedule.study.index_name} is at least {table.index_low[closest]:.3f} in 95% of "
        f"{schedule.study.uncertainty.draws}, against a limit of {limit:g}."
    )


def _advice(run: Run) -> list[str]:
    if not run.measurements or not (top := run.parameters().iloc[0]).variance_share > 0:
        return []
    share = f"causes {top.variance_share:.0%} of the variance of the stability margin"
    what = "value" if np.isnan(top.x_pu) else "reactance"
    if not top.saving_per_h >= 0.5:
        return [f"Measure {top.name} first: its {what} {share}."]
    saved = f"{'' if run.measurements.recommitted else 'at least '}{top.saving_per_h:,.0f}"
    return [
        f"Measure {top.name} first: knowing its {what} would save the case "
        f"{run.measurements.case} {saved} per hour. It {share}."
    ]


def _gain_lines(run: Run) -> list[str]:
    gains, lines = run.gains(), list[str]()
    if not run.appraisal or gains.empty:
        return lines
    case = run.appraisal.solved_case
    if (saving := gains.retuning_saves_per_h).max() >= 0.5:
        (converter, gain), best = saving.idxmax(), gains.loc[saving.idxmax()]
        lines.append(
            f"Retune {gain} of {converter} first: {best.retuned_value:.4g} in place of "
            f"{best.value:.4g} would save the case {case} "
            f"{amount(saving.max(), best.within_per_h)} per hour."
        )
    if (saving := gains.measuring_saves_per_h).max() >= 0.5:
        (converter, gain), best = saving.idxmax(), gains.loc[saving.idxmax()]
        lines.append(
            f"Of the gains, measure {gain} of {converter} first: knowing it would save the case "
            f"{case} {amount(saving.max(), best.within_per_h)} per hour."
        )
    return lines


def _details(run: Run) -> list[str]:
    lines = []
    for name, schedule in run.schedules.items():
        if schedule in run.whole and schedule.audit and (indices := schedule.audit.indices):
            rates = [
                f"{percent(v['worst_hour_violation_rate'])} for {k}" for k, v in indices.items()
            ]
            lines.append(f"In the case {name}, the worst hour's violations are {', '.join(rates)}.")
        if schedule.margin is not None:
            lines.append(f"The case {name} raises the limit by {100 * schedule.margin:.3g}%.")
        if schedule.equivalent_limit is not None:
            lines.append(
                f"To allow for uncertainty, the case {name} keeps its fitted index at "
                f"{schedule.equivalent_limit:.3f} or more on average, "
                f"instead of {schedule.study.limit:g}."
            )
        if hours := schedule.tightened_hours:
            which = f"hour{'s' * (len(hours) > 1)} {hour_spans(hours)}"
            lines.append(f"The eigenvalues made the case {name} ask more of {which}.")
        if len(schedule.pieces) > 1:
            lines.append(f"The case {name} fits its index in {len(schedule.pieces)} pieces.")
        if seconds := schedule.plan.step_seconds:
            lines.append(
                f"The case {name} rolled {len(seconds)} windows at {np.mean(seconds):.2f} s a step."
            )
    return lines
