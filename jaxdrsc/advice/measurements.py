"""Which parameter is worth measuring: its share of the variance, and what knowing it saves."""

import time
from dataclasses import dataclass, replace

import numpy as np

from jaxdrsc.advice.shares import binding_slopes, narrowing, variance_shares
from jaxdrsc.audit.index.draws import with_normal_draws
from jaxdrsc.cases.fitted.refinement import wants_refinement
from jaxdrsc.cases.solution import Solution
from jaxdrsc.cases.solving import constraint_under
from jaxdrsc.cases.worth import in_one_window
from jaxdrsc.scheduling.held import HeldCommitment
from jaxdrsc.scheduling.horizon import search_horizon
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.model import Study

_VALUED, _LEAST_GAIN = 8, 0.005
_QUICK_S, _BUDGET_S = 3.0, 15.0
_MOST_HOURS = 84
_PREFERRED = ("robust", "exact", "exact-joint")


@dataclass(frozen=True, eq=False)
class Measurements:
    """For each parameter: its share of the variance, and the saving per hour (NaN if not valued).

    Unless `recommitted`, the commitment of `case` was held, and a saving is only a lower bound.
    `skipped` counts the promising parameters that there was no time to value.
    """

    case: str
    shares: np.ndarray
    saving_per_h: np.ndarray
    recommitted: bool
    skipped: int = 0


def rank_measurements(schedules: list[Solution], options: Options) -> Measurements | None:
    """Shares are taken over the binding modes, in the tighter half of the hours."""
    whole = [found for found in schedules if found.cost_per_h is not None]
    if not whole or not whole[0].study.has_network or not whole[0].study.uncertainty.std.any():
        return None
    deadline = time.monotonic() + _BUDGET_S
    found = max(whole, key=_relevance)
    assert found.record is not None and found.audit is not None
    online, power = found.record.operating_points(found.study)
    # One index's tight hours need not be another's.
    count = len(online) if found.study.has_several_indices else -(-len(online) // 2)
    tight = np.argsort(found.audit.spread.low)[: min(count, _MOST_HOURS)]
    slopes = binding_slopes(found.study, online[tight], power[tight], options.progress)
    shares = variance_shares(found.study, slopes)
    if not (found.safe and found.case in _PREFERRED):
        return Measurements(found.case, shares, np.full(len(shares), np.nan), False)
    gains = narrowing(found.study, slopes)
    promising = [i for i in np.argsort(-gains)[:_VALUED] if gains[i] > _LEAST_GAIN * gains.max()]
    again = _can_solve_again(found)
    saving, skipped = _savings(found, promising, again, options, deadline)
    return Measurements(found.case, shares, saving, again, skipped)


def _relevance(found: Solution) -> tuple:
    preferred, cost = found.case in _PREFERRED, found.cost_per_h or 0.0
    return found.safe, preferred, found.holds_for_ambiguity_set, found.case != "none", -cost


def _can_solve_again(found: Solution) -> bool:
    """It must be quick, and must not be free to find holes that refinement would mend."""
    refined = found.surrogate is not None and wants_refinement(found.study)
    quick = found.status == "optimal" and found.seconds["solve"] < _QUICK_S
    return quick and not (refined or found.pieces or found.study.settings.schedule.window_h)


def _savings(
    found: Solution, parameters: list[int], again: bool, options: Options, deadline: float
) -> tuple[np.ndarray, int]:
    """Also how many parameters were skipped, because one more solve would pass the deadline."""
    study = in_one_window(found.study)
    if study.uncertainty.rows is not None:  # no rows of a table have a parameter at its mean
        study = with_normal_draws(study)
    saving = np.full(len(study.uncertainty.mean), np.nan)
    held = HeldCommitment(study, found.plan)

    def cost(variant: Study) -> float:
        constraint = constraint_under(found, variant)
        if not again:
            dispatched = held.dispatch(constraint)[1]
            return np.nan if dispatched is None else dispatched.cost_per_h
        seconds = max(deadline - time.monotonic(), _QUICK_S)
        quiet = Options(options.solver, options.gap, seconds)
        search = search_horizon(variant, constraint, quiet, found.plan)
        return search.cost if search.incumbent else np.nan

    if not parameters:
        return saving, 0
    options.progress("valuing measurements")
    is_known = again and study is found.study
    baseline, last_s = found.cost_per_h if is_known else cost(study), 0.0
    assert baseline is not None
    for done, i in enumerate(parameters):
        if done and time.monotonic() + last_s > deadline:
            return saving, len(parameters) - done
        options.progress(f"valuing a measurement of {study.uncertainty.names[i]}")
        began = time.monotonic()
        saving[i] = baseline - cost(knowing(study, int(i)))
        last_s = time.monotonic() - began
    return saving, 0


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
