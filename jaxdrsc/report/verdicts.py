"""What `audit` and `tune` found, in words."""

import numpy as np

from jaxdrsc.audit.index.limit_state import reach
from jaxdrsc.audit.index.resolution import allowed_rate
from jaxdrsc.audit.index.worst_case import WorstCase
from jaxdrsc.audit.verdict import Audit
from jaxdrsc.report.ac import ac_phrase
from jaxdrsc.schedules.modes import stability_phrase
from jaxdrsc.schedules.phrases import close_call, hour_after, percent
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.tuning import Tuning

KINDS = {
    "moment": "distribution",
    "symmetric": "symmetric distribution",
    "unimodal": "unimodal distribution",
    "gaussian": "normal distribution",
}
NOT_ASSESSED = "Stability was not assessed, because the study has no network."
_BREACHES = 20


def audit_header(study: Study) -> tuple[str, ...]:
    secure = ("worst outage", "proven after it") * bool(study.outages)
    return "violations", "worst hour", "worst distribution", "proven index", *secure


def audit_cells(study: Study, audit: Audit | None) -> tuple[str, ...]:
    if audit is None or not study.has_network:
        return ("–",) * len(audit_header(study))
    allowed = allowed_rate(study)
    worst = (audit.worst_hour_violation_rate, audit.worst_distribution_violation_rate)
    cells = [percent(audit.violation_rate), *(percent(rate, allowed) for rate in worst)]
    cells.append(_proven(audit.proven_index))
    if (rate := audit.outage_violation_rate) is not None:
        cells += [percent(rate, allowed), _proven(audit.proven_outage_index)]
    return tuple(cells)


def _proven(index: float | None) -> str:
    """Rounded down, so that what is shown is proven too."""
    return "–" if index is None else f"{np.floor(1000 * index) / 1000:.3f}"


def worst_outage_line(audit: Audit) -> str:
    if (worst := audit.worst_outage) is None:
        return ""
    name = "gSCR" if audit.study.custom_index else audit.study.index_name
    return (
        f"the worst single outage is that of {worst.name} in hour {worst.hour}, which leaves "
        f"{name} at {worst.index:.3f} with the mean reactances"
    )


def safe_cell(study: Study, passed: bool) -> str:
    return "NO" if not passed else "yes" if study.has_network else "not assessed"


def audit_row_header(study: Study) -> tuple[str, ...]:
    return "case", "safe", "cost per hour", *audit_header(study), "breaches"


def audit_row(case: str, audit: Audit) -> tuple[str, ...]:
    safe, cost = safe_cell(audit.study, audit.passed), f"{audit.cost_per_h:,.1f}"
    return case, safe, cost, *audit_cells(audit.study, audit), str(len(audit.breaches))


def weakness_line(audit: Audit) -> str:
    """Why a safe schedule does not hold for the ambiguity set."""
    worst, allowed = audit.worst_distribution, allowed_rate(audit.study)
    if worst.violation_rate <= allowed and not worst.conclusive:
        return "the search for the worst distribution did not finish"
    if worst.violation_rate <= allowed and worst.ambiguity != "gaussian":
        return "its limit could not be proven for all parameters that the confidence must cover"
    return (
        f"a {KINDS[worst.ambiguity]} with the study's mean and covariance breaks "
        f"{hour_after(worst.hour, worst.outage)} "
        f"with probability {percent(worst.violation_rate, allowed)}, where {percent(allowed)} is "
        "allowed"
    )


def audit_lines(study: Study, audit: Audit) -> list[str]:
    lines = [str(breach) for breach in audit.breaches[:_BREACHES]]
    if (more := len(audit.breaches) - _BREACHES) > 0:
        lines.append(f"and {more} more breaches")
    if not study.has_network:
        lines.append(NOT_ASSESSED)
    elif not audit.conclusive:
        lines.append(close_call(audit))
    elif not audit.meets_confidence:
        hour, outage, *_ = audit.likeliest_failure
        limit = study.limit if outage is None else study.security_limit
        lines.append(
            f"misses the confidence of {study.settings.stability.confidence:g}; the true "
            f"{study.index_name} is below {limit:g} most often in {hour_after(hour, outage)}"
        )
    if study.has_network and audit.passed and not audit.holds_for_ambiguity_set:
        lines.append(f"holds only for {study.uncertainty.draws}: {weakness_line(audit)}")
    if audit.modes:
        lines.append(stability_phrase(audit.modes))
    if audit.ac:
        lines.append(ac_phrase(audit.ac.summary, study.hours))
    if line := worst_outage_line(audit):
        lines.append(line)
    if audit.shed_mwh > 0.1:
        lines.append(f"{audit.shed_mwh:,.1f} MWh of demand are not served, and costed as shed")
    return lines


def worst_case_line(study: Study, nearest: WorstCase) -> str:
    if nearest.p is None:
        return (
            f"no parameters within Mahalanobis distance {reach(study):.0f} were found to break it"
        )
    if nearest.distance == 0:
        return f"the mean parameters already break {hour_after(nearest.hour, nearest.outage)}"
    change = nearest.p / study.uncertainty.mean - 1
    order = np.argsort(-np.abs(change))[:5]
    largest = ", ".join(f"{nearest.parameters[i]} {change[i]:+.1%}" for i in order)
    place = hour_after(nearest.hour, nearest.outage)
    return f"{place} breaks at Mahalanobis distance {nearest.distance:.3f}: {largest}"


def tuning_lines(tuning: Tuning) -> list[str]:
    scores = {
        "training points": tuning.training,
        f"{tuning.held_out_points:,} held-out points": tuning.held_out,
    }
    return [
        "[surrogate]",
        *(f"{key.partition('.')[2]} = {value!r}" for key, value in tuning.settings.items()),
        *(
            f"# {name}: {accepted} unstable accepted, {rejected} stable rejected"
            for name, (accepted, rejected) in scores.items()
        ),
        f"# backoff = {tuning.held_out_backoff:.4g} would reject every unstable held-out point too",
    ]
