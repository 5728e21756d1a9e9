"""Which parameter is worth measuring: its share of the variance, and what knowing it saves."""

import time
from dataclasses import dataclass, replace

import numpy as np

from jaxdrsc.advice.shares import binding_slopes, narrowing, variance_shares
from jaxdrsc.audit.index.draws import with_normal_draws
from jaxdrsc.cases.fitted.refinement import wants_refinement
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.held.commitment import HeldCommitment, in_one_window
from jaxdrsc.scheduling.horizon import search_horizon
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.stability.worst_point.backends import is_large
from jaxdrsc.study.model import Study

# This many parameters are valued, of those that promise at least this share of the best one.
_VALUED = 8
_LEAST_GAIN = 0.005
# Only a case that was solved this quickly is committed again for each of them.
_QUICK_S = 3.0
MEASURING_S = 15.0
_MOST_HOURS = 84


@dataclass(frozen=True, eq=False)
class Measurements:
    """For each parameter: its share of the variance, and the saving per hour (NaN if not valued).

    Unless `recommitted`, the commitment of `case` was held, and a saving is only a lower bound.
    `skipped` counts the promising parameters that were not valued.
    """

    case: str
    shares: np.ndarray
    saving_per_h: np.ndarray
    recommitted: bool
    skipped: int = 0


def rank_measurements(whole: list[Schedule], options: Options) -> Measurements | None:
    """Shares are taken over the binding modes, in the tighter half of the hours."""
    if not whole or not whole[0].study.has_network or not whole[0].study.uncertainty.std.any():
        return None
    options = options.within(MEASURING_S)
    schedule = max(whole, key=_relevance)
    assert schedule.audit is not None
    points = schedule.record.points(schedule.study)
    # One index's tight hours need not be another's.
    count = len(points) if schedule.study.has_several_indices else -(-len(points) // 2)
    tight = np.argsort(schedule.audit.spread.low)[: min(count, _MOST_HOURS)]
    slopes = binding_slopes(schedule.study, points[tight], options.progress)
    shares = variance_shares(schedule.study, slopes)
    # On a large grid a dispatch stops short of its optimum by more than one measurement saves.
    if not (schedule.safe and _is_valued(schedule)) or is_large(schedule.study):
        return Measurements(schedule.case, shares, np.full(len(shares), np.nan), False)
    gains = narrowing(schedule.study, slopes)
    promising = [i for i in np.argsort(-gains)[:_VALUED] if gains[i] > _LEAST_GAIN * gains.max()]
    again = _can_solve_again(schedule)
    saving, skipped = _savings(schedule, promising, again, options)
    return Measurements(schedule.case, shares, saving, again, skipped)


def _is_valued(schedule: Schedule) -> bool:
    return schedule.method.robust and schedule.method.values_measurements


def _relevance(schedule: Schedule) -> tuple:
    preferred, cost = _is_valued(schedule), schedule.cost_per_h or 0.0
    holds = schedule.holds_for_ambiguity_set
    return schedule.safe, preferred, holds, schedule.method.holds_index, -cost


def _can_solve_again(schedule: Schedule) -> bool:
    """It must be quick, and must not be free to find holes that refinement would mend."""
    refined = schedule.surrogate is not None and wants_refinement(schedule.study)
    quick = schedule.status == "optimal" and schedule.seconds["solve"] < _QUICK_S
    return quick and not (refined or schedule.pieces or schedule.study.settings.schedule.window_h)


def _savings(
    schedule: Schedule, parameters: list[int], again: bool, options: Options
) -> tuple[np.ndarray, int]:
    """Also how many parameters have no value, since their solve was not begun or did not end."""
    study = in_one_window(schedule.study)
    if study.uncertainty.rows is not None:  # no rows of a table have a parameter at its mean
        study = with_normal_draws(study)
    saving = np.full(len(study.uncertainty.mean), np.nan)
    held = HeldCommitment(study, schedule.record)

    def cost(variant: Study) -> float:
        terms = schedule.method.terms_under(variant, schedule.terms)
        constraint = schedule.method.constraint(variant, terms)
        if not again:
            dispatched = held.dispatch(constraint, options.budget.left_to_finish)[1]
            return np.nan if dispatched is None else dispatched.cost_per_h
        search = search_horizon(variant, constraint, options.quiet(), schedule.plan)
        return search.cost if search.incumbent and search.solved else np.nan

    if not parameters:
        return saving, 0
    options.progress("valuing measurements")
    is_known, began = again and study is schedule.study, time.monotonic()
    baseline = schedule.cost_per_h if is_known else cost(study)
    last_s = time.monotonic() - began
    assert baseline is not None
    for i in parameters:
        if last_s > options.budget.left():
            break
        options.progress(f"valuing a measurement of {study.uncertainty.names[i]}")
        began = time.monotonic()
        saving[i] = baseline - cost(knowing(study, int(i)))
        last_s = time.monotonic() - began
    return saving, int(np.isnan(saving[parameters]).sum())


def knowing(study: Study, known: int) -> Study:
    """The study once a parameter is found to equal its mean. Correlated ones narrow with it."""
    uncertainty = study.uncertainty
    along = uncertainty.factor[known] / np.linalg.norm(uncertainty.factor[known])
    factor = uncertainty.factor - np.outer(uncertainty.factor @ along, along)
    std = np.linalg.norm(factor, axis=1)
    std[std < 1e-7 * uncertainty.std] = 0.0
    rows = factor / np.where(std > 0, std, np.inf)[:, None]
    correlation = np.where(np.eye(len(std), dtype=bool), 1.0, rows @ rows.T)
    narrower = replace(uncertainty, std=std, correlation=correlation, rows=None)
    return replace(study, supposed_uncertainty=narrower)
