"""A run's answer in words and cells, the same for the terminal and the page."""

import numpy as np

from jaxdrsc.audit.index.resolution import allowed_rate
from jaxdrsc.cases.catalogue import CASES, applies, exact_twin
from jaxdrsc.cases.exact import JointCase
from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.report.ac import failure_sentences
from jaxdrsc.report.verdicts import (
    KINDS,
    NOT_ASSESSED,
    audit_cells,
    audit_header,
    safe_cell,
    weakness_line,
)
from jaxdrsc.results.run import Run
from jaxdrsc.schedules.phrases import cell, listed, percent
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.study.units import column

# Less than this is the round-off of a solver or of a table.
_LEAST_SHED_MWH = 0.1
_IDLE_MW = 1e-3


def case_header(run: Run) -> tuple[str, ...]:
    return "case", "safe", "cost per hour", *audit_header(run.study), "outcome", "gap"


def case_rows(run: Run) -> list[tuple[str, ...]]:
    return [_case_row(schedule) for schedule in run.values()]


def _case_row(schedule: Schedule) -> tuple[str, ...]:
    study, ending, cost = schedule.study, schedule.outcome, schedule.cost_per_h
    if ending not in ("optimal", "infeasible"):
        ending += f" ({schedule.reason})"
    safe = "no schedule" if cost is None else safe_cell(study, schedule.safe)
    audit = audit_cells(study, None if cost is None else schedule.audit)
    return schedule.case, safe, cell(cost, ",.0f"), *audit, ending, cell(schedule.gap, ".2%")


def headline(run: Run) -> list[str]:
    """What to run, whether it is safe, what that costs, and what a reader must not overlook."""
    if (best := run.featured) is None:
        return ["No schedule here passed the audit.", *_next_step(run), *_assumed(run)]
    if not best.safe:
        answer = ["No schedule here passed the audit.", *_next_step(run)]
    elif not run.study.has_network:
        total = f"{_cost(best) * best.study.hours:,.0f} over its {best.study.hours} hours"
        answer = [f"The schedule meets every operating constraint, and costs {total}."]
        answer += [*_unproven(best), NOT_ASSESSED]
    else:
        answer = _recommendation(run, best) if best.holds_for_ambiguity_set else _warning(run, best)
        answer += [*_price(run, best), *_free_machines(best), *cheaper_but_weaker(run, best)[:1]]
    return [*answer, *_shedding(best), *failure_sentences(best), *_assumed(run)]


def _is_proven_cheapest(run: Run, best: Schedule) -> bool:
    """Whatever holds for the ambiguity set costs at least the bound of a case without a fit."""
    unfitted = [one.plan for one in run.whole if not isinstance(one.method, FittedCase)]
    bounds = [plan.bound_per_h for plan in unfitted if plan.bound_per_h is not None]
    if best.outcome == "optimal" and best.plan.bound_per_h in bounds:
        return True
    return _cost(best) - max(bounds, default=-np.inf) <= run.options.gap * abs(_cost(best))


def _unproven(best: Schedule) -> list[str]:
    """What is known of cheaper schedules, for one that is not proven to be the cheapest."""
    plan = best.study.settings.schedule
    if plan.ac:
        return ["A cheaper one may exist, since under AC the search proves no bound."]
    if plan.window_h:
        gap = f"each of its windows is within {best.gap or 0.0:.2%} of its own optimum"
        return [f"A cheaper one may exist, since a rolling run looks only so far ahead; {gap}."]
    if best.outcome == "optimal":
        return ["It is the cheapest that its fitted index allows."] * bool(best.surrogate)
    if best.gap is None or best.gap <= best.options.gap:
        return ["A cheaper one may exist, since the search did not finish."]
    return [f"A cheaper one may exist, since the search left a gap of {best.gap:.2%}."]


def _shedding(best: Schedule) -> list[str]:
    if best.audit is None or best.audit.shed_mwh <= _LEAST_SHED_MWH:
        return []
    return [f"The case {best.case} sheds {best.audit.shed_mwh:,.1f} MWh of demand."]


def _free_machines(best: Schedule) -> list[str]:
    """A machine that gives strength for nothing makes stability look cheaper than it is."""
    units, record = best.study.units, best.record
    is_free = np.array([unit.kind == "sg" and not unit.must_run for unit in units])
    is_free &= (column(units, "no_load_cost") == 0) & (column(units, "p_max_mw") > 0)
    is_idle = ((record.online > 0) & (np.abs(record.power_mw) < _IDLE_MW)).any(axis=0)
    names = [units[i].name for i in np.flatnonzero(is_free & is_idle)]
    if not names:
        return []
    return [
        f"Stability may cost more than it seems to, because {listed(names, 3)} can be online at "
        "0 MW for nothing; give each machine its p_min_mw and no_load_cost."
    ]


def _assumed(run: Run) -> list[str]:
    assumed = run.study.assumptions
    return [f"It rests on what init assumed: {'; '.join(assumed)}."] if assumed else []


def _next_step(run: Run) -> list[str]:
    """A case that promises the confidence, if none was tried."""
    robust = [case for case in CASES.values() if case.robust]
    untried = [case for case in robust if case.name not in run and applies(case, run.study)]
    if not untried or any(schedule.method.robust for schedule in run.values()):
        return [] if run.study.has_network else [NOT_ASSESSED]
    name = exact_twin(untried[0], run.study).name
    return [f"Try the case {name}, which allows for the uncertainty."]


def _price(run: Run, best: Schedule) -> list[str]:
    free = next((schedule for schedule in run.values() if not schedule.method.holds_index), None)
    if free is None or free is best or not free.cost_per_h:
        return []
    extra = _cost(best) - _cost(free)
    line = (
        f"It costs {extra:z,.0f} per hour more than a schedule with no stability constraint, "
        f"which is {extra / abs(free.cost_per_h):z.1%} more"
    )
    if free.outcome != "optimal" and free.gap is not None:
        return [f"{line}, but that schedule has a gap of {free.gap:.2%}."]
    return [f"{line}."]


def _cost(schedule: Schedule) -> float:
    return round(schedule.cost_per_h or 0.0, 2)


def _recommendation(run: Run, best: Schedule) -> list[str]:
    assert best.audit is not None
    study, cost = best.study, f"{best.case}, at {best.cost_per_h:,.0f} per hour"
    if _is_proven_cheapest(run, best):
        lines = [f"The cheapest schedule that holds for the study's ambiguity set is {cost}."]
    else:
        lines = [" ".join([f"The case {cost}, is safe.", *_unproven(best)])]
    if (ambiguity := study.settings.uncertainty.ambiguity) == "gaussian":
        if not study.uncertainty.is_normal:
            draws = study.uncertainty.draws
            return [*lines, f"It holds under the normal distribution and {draws}."]
        return [*lines, "It holds under the normal distribution only, as this study asks."]
    allowed, rate = allowed_rate(study), best.audit.worst_distribution_violation_rate
    return [
        *lines,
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
        *([] if best.outcome == "optimal" else _unproven(best)),
    ]


def _cheaper(run: Run, best: Schedule) -> list[Schedule]:
    return [one for one in run.values() if one.safe and _cost(one) < _cost(best)]


def cheaper_but_weaker(run: Run, best: Schedule) -> list[str]:
    return [
        f"The case {schedule.case} is cheaper, at {schedule.cost_per_h:,.0f} per hour, "
        "but holds only "
        f"for {run.study.uncertainty.draws}: {weakness_line(schedule.audit)}."
        for schedule in _cheaper(run, best)
        if schedule.audit
    ]
