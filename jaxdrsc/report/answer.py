"""A run's answer in words and cells, the same for the terminal and the page."""

from jaxdrsc.audit.index.resolution import allowed_rate
from jaxdrsc.cases.catalogue import CASES, applies, exact_twin
from jaxdrsc.cases.joint import JointCase
from jaxdrsc.report.ac import failure_sentences
from jaxdrsc.report.verdicts import (
    KINDS,
    NOT_ASSESSED,
    audit_cells,
    audit_header,
    safe_cell,
    weakness_line,
)
from jaxdrsc.results.phrases import cell, percent
from jaxdrsc.results.run import Run
from jaxdrsc.results.schedule import Schedule

_MOST_SENTENCES = 4


def case_header(run: Run) -> tuple[str, ...]:
    return "case", "safe", "cost per hour", *audit_header(run.study), "status", "gap"


def case_rows(run: Run) -> list[tuple[str, ...]]:
    return [
        (
            name,
            "no schedule" if schedule.cost_per_h is None else safe_cell(run.study, schedule.safe),
            cell(schedule.cost_per_h, ",.0f"),
            *audit_cells(run.study, None if schedule.cost_per_h is None else schedule.audit),
            schedule.status
            if schedule.reason in ("gap_proven", schedule.status)
            else f"{schedule.status} ({schedule.reason})",
            cell(schedule.gap, ".2%"),
        )
        for name, schedule in run.schedules.items()
    ]


def headline(run: Run) -> list[str]:
    """At most four sentences: what to run, whether it is safe, and what that costs."""
    best = run.featured
    if best is None or not best.safe:
        under_ac = failure_sentences(best) if best else []
        return ["No schedule here passed the audit.", *_next_step(run), *under_ac]
    if not run.study.has_network:
        total = f"{_cost(best) * best.study.hours:,.0f} over its {best.study.hours} hours"
        return [f"The schedule meets every operating constraint, and costs {total}.", NOT_ASSESSED]
    answer = _recommendation(run, best) if best.holds_for_ambiguity_set else _warning(run, best)
    answer += [*_price(run, best), *failure_sentences(best), *cheaper_but_weaker(run, best)]
    return answer[:_MOST_SENTENCES]


def _next_step(run: Run) -> list[str]:
    """A case that promises the confidence, if none was tried."""
    untried = [
        c for c in CASES.values() if c.robust and c.name not in run and applies(c, run.study)
    ]
    if not untried or any(schedule.method.robust for schedule in run.values()):
        return [] if run.study.has_network else [NOT_ASSESSED]
    return [
        f"Try the case {exact_twin(untried[0], run.study).name}, which allows for the uncertainty."
    ]


def _price(run: Run, best: Schedule) -> list[str]:
    free = next((schedule for schedule in run.values() if not schedule.method.holds_index), None)
    if free is None or free is best or not free.cost_per_h:
        return []
    extra = _cost(best) - _cost(free)
    return [
        f"It costs {extra:z,.0f} per hour more than a schedule with no stability constraint, "
        f"which is {extra / abs(free.cost_per_h):z.1%} more."
    ]


def _cost(schedule: Schedule) -> float:
    return round(schedule.cost_per_h or 0.0, 2)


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
    untried = [c for c in CASES.values() if isinstance(c, JointCase) and c.name not in run]
    cures = [
        f"; the case {case.name} closes that gap" for case in untried if applies(case, run.study)
    ]
    return [
        f"The case {best.case}, at {best.cost_per_h:,.0f} per hour, is safe under "
        f"{best.study.uncertainty.draws}.",
        f"It does not hold for the study's ambiguity set, because {weakness_line(best.audit)}"
        f"{''.join(cures)}.",
    ]


def _cheaper(run: Run, best: Schedule) -> list[Schedule]:
    return [
        schedule
        for schedule in run.schedules.values()
        if schedule.safe and _cost(schedule) < _cost(best)
    ]


def cheaper_but_weaker(run: Run, best: Schedule) -> list[str]:
    return [
        f"The case {schedule.case} is cheaper, at {schedule.cost_per_h:,.0f} per hour, "
        "but holds only "
        f"for {run.study.uncertainty.draws}: {weakness_line(schedule.audit)}."
        for schedule in _cheaper(run, best)
        if schedule.audit
    ]
