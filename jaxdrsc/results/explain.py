"""The stage that explains a run. It computes all that the files and the report then show."""

from dataclasses import replace

from jaxdrsc.advice.appraisal import appraise
from jaxdrsc.advice.measurements import MEASURING_S, rank_measurements
from jaxdrsc.audit.eigenvalues.findings import MEAN
from jaxdrsc.audit.eigenvalues.simulation import PlantSwing, swing_after_jump
from jaxdrsc.cases.terms import Piece
from jaxdrsc.limits.of_schedule import SECONDS, derived_limits, has_limit_equations
from jaxdrsc.results.run import Run
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.schedules.ac_tables import flow_table
from jaxdrsc.schedules.pricing import Pricing
from jaxdrsc.schedules.schedule import Explanation, Schedule
from jaxdrsc.schedules.security_tables import outage_table, rule_table
from jaxdrsc.schedules.short_circuit import short_circuit_tables
from jaxdrsc.surrogate.fitting import true_labels
from jaxdrsc.uncertainty.propagation import propagate
from jaxdrsc.uncertainty.statistics import Moments

Pricings = dict[str, Pricing]


def pricings_of(run: Run) -> Pricings:
    return {schedule.case: schedule.pricing() for schedule in run.whole}


def explained(run: Run, pricings: Pricings | None = None, progress: Progress = silent) -> Run:
    """With each case audited in full and explained. It does nothing to a run that already is."""
    if run.is_explained:
        return run
    schedules = {name: schedule.audited(in_full=True) for name, schedule in run.items()}
    run = replace(run, schedules=dict(schedules))
    pricings, under_ac = pricings or pricings_of(run), run.checked_under_ac
    for schedule in run.whole:
        options = replace(run.options, progress=progress).labelled(schedule.case)
        explanation = _explain(
            schedule, pricings[schedule.case], schedule in under_ac, options.progress
        )
        schedules[schedule.case] = replace(schedule, explanation=explanation)
    moments = {name: tuple(map(_moments, schedule.pieces)) for name, schedule in schedules.items()}
    return replace(
        run, schedules=schedules, piece_moments=moments, swings=_swings(run), is_explained=True
    )


def with_advice(run: Run, pricings: Pricings, seconds: float) -> Run:
    """What to measure, what each requirement costs, where to add strength, and limit equations."""
    if not seconds:
        return replace(run, notes=(*run.notes, "the advice was skipped, as asked"))
    options = replace(run.options, time_limit=seconds).started()
    if (best := run.featured) is None:
        return replace(run, measurements=rank_measurements(run.whole, options.within(seconds / 2)))
    pricing, limits = pricings[best.case], None
    for_limits = min(SECONDS, seconds / 4) * has_limit_equations(best)
    # The measurements come second, since their last solve may run past its time.
    for_measurements = min(MEASURING_S, seconds / 4)
    appraisal = appraise(
        best, run, pricing, options.within(seconds - for_limits - for_measurements)
    )
    left_s = max(options.budget.left() - for_limits, for_measurements)
    measurements = rank_measurements(run.whole, replace(run.options, time_limit=left_s))
    if for_limits:
        options.progress("finding the limit equations")
        limits = derived_limits(best, pricing, max(options.budget.left(), for_limits))
    return replace(run, measurements=measurements, appraisal=appraisal, limits=limits)


def _explain(
    schedule: Schedule, pricing: Pricing, under_ac: bool, progress: Progress
) -> Explanation:
    study, audit = schedule.study, schedule.audit
    assert audit is not None
    weak_spots = schedule.weak_spots(progress)
    if study.outages or study.settings.rules.in_force:
        progress("pricing the outages and the rules")
    outages = outage_table(audit, pricing)
    return Explanation(
        weak_spots,
        outages,
        rule_table(audit, pricing),
        not pricing.has_failed,
        short_circuit_tables(audit, weak_spots) if study.has_network else None,
        flow_table(audit, outages, progress) if under_ac else None,
        audit.ac.summary if under_ac and audit.ac else None,
    )


def _moments(piece: Piece) -> Moments | None:
    """`learned` fits labels that already hold the uncertainty, so its pieces have none."""
    if piece.surrogate.labelling is not true_labels:
        return None
    return piece.moments or propagate(piece.surrogate)


def _swings(run: Run) -> dict[str, PlantSwing]:
    """The featured case and any without stability, at the tightest point of the featured one."""
    best = run.featured
    if not (best and best.audit and best.audit.modes):
        return {}
    if (tightest := best.audit.modes.tightest(MEAN)).remark:
        return {}
    shown = [best, *(one for one in run.whole if not one.method.holds_index and one is not best)]
    audits = {one.case: one.audit for one in shown if one.audit}
    return {case: swing_after_jump(a.study, a.record, a.ac, tightest) for case, a in audits.items()}
