"""Sharper violation rates, where the plain draws are too few to tell a rate from the allowed one.

4,000 draws place a rate of 5% to within a point, and say nothing of a rate of 0.01%.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, chdtri, log_ndtr, logsumexp, ndtri, softmax

from jaxdrsc.audit.index.draws import Spread, index_spread
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.limit_state import LimitState, limit_state, unit
from jaxdrsc.audit.index.outage_draws import outage_counts
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points
from jaxdrsc.study.samples import CHANCE, least_draws

# An estimate so many standard errors from the allowed rate is beyond doubt.
ERRORS = 3.5
# Standard errors as shares of the allowed rate: the aim, and the most that permits a close call.
_AIM, _COARSEST = 0.004, 0.03
_PAIRS, _BATCHES = 2000, 16
_UNSHIFTED = 0.1
_FURTHER_DRAWS = (20_000, 80_000)


class Rates(NamedTuple):
    """`error` is a standard error, or 0 where the plain count left no doubt."""

    rate: np.ndarray
    error: np.ndarray


def allowed_rate(study: Study) -> float:
    return 1 - study.settings.stability.confidence


def within_confidence(
    study: Study, rates: np.ndarray, errors: np.ndarray | float = 0.0
) -> np.ndarray:
    """Noise in a sharp estimate raises no alarm. A coarse one passes only if it is clearly low."""
    allowed = allowed_rate(study)
    doubt = ERRORS * np.where(errors <= _COARSEST * allowed, -errors, errors)
    return rates + doubt <= allowed + 1e-12


def violation_rates(
    study: Study, points: Points, progress: Progress = silent
) -> tuple[Spread, Rates]:
    """The intact grid's spread, and the rates of points by contingencies.

    A count of the plain draws is kept if it leaves no doubt, or if a proof rules the doubt out.
    """
    cases = contingencies(study)
    spread = index_spread(cases[0], points, progress)
    counted = np.column_stack([spread.violation_rate, outage_counts(cases, points, progress)])
    table, allowed = study.uncertainty.rows, allowed_rate(study)
    draws = study.settings.audit.draws if table is None else len(table)
    doubtful = _in_doubt(counted, draws, allowed)
    if len(cases) > 1 and len(rows := np.flatnonzero((doubtful & (counted == 0)).any(axis=1))):
        doubtful[rows, 1:] &= (counted[rows] > 0)[:, 1:] | _may_fail(cases.outaged, points[rows])
    sharpen = _sampled_rates if study.uncertainty.is_normal else _counted_rates
    rates, errors = counted.copy(), np.zeros(counted.shape)
    for place in np.flatnonzero(doubtful.any(axis=0)):
        rows = np.flatnonzero(doubtful[:, place])
        sharper = sharpen(cases[place], points[rows], counted[rows, place], draws, progress)
        rates[rows, place], errors[rows, place] = sharper
    return spread._replace(violation_rate=rates[:, 0]), Rates(rates, errors)


def _may_fail(cases: Contingencies, points: Points) -> np.ndarray:
    """False where the draws are proven to fail no more often than is allowed."""
    study = cases[0].study
    allowed, varying = allowed_rate(study), np.count_nonzero(study.uncertainty.std)
    may_fail = cases.failure_bounds(points, safety_factor(study), allowed) > allowed
    if study.uncertainty.is_normal:
        may_fail &= cases.unproven(points, np.sqrt(chdtri(varying, allowed)) if varying else 0.0)
    return may_fail


def _sampled_rates(
    requirement: Requirement, points: Points, counted: np.ndarray, draws: int, progress: Progress
) -> Rates:
    """By importance, for normal draws."""
    study, (first, kind) = requirement.study, points.distinct()
    estimates = np.zeros((len(first), 2))
    for number, row in enumerate(first):
        progress(f"auditing: sampling close call {number + 1} of {len(first)} by importance")
        state = limit_state(requirement, points[row])
        estimates[number] = normal_rate(state, allowed_rate(study), study.settings.audit.seed)
        if estimates[number, 0] == 0:  # the draws may have found failures that the search did not
            estimates[number] = counted[row], np.sqrt(counted[row] / draws)
    return Rates(*estimates[kind].T)


def can_show_confidence(study: Study) -> bool:
    """False if there are so few draws that no schedule could pass."""
    uncertainty, least = study.uncertainty, least_draws(study.settings.stability.confidence)
    if uncertainty.rows is not None:
        return len(uncertainty.rows) >= least
    return uncertainty.is_normal or study.settings.audit.draws + sum(_FURTHER_DRAWS) >= least


def _in_doubt(rates: np.ndarray, draws: int, allowed: float) -> np.ndarray:
    """Whether the allowed rate could have given these shares of so many independent draws."""
    counts = (rates * draws).round(6)
    fewer, more = np.floor(counts).astype(int), np.ceil(counts).astype(int)
    as_many = np.where(fewer > 0, bdtrc((fewer - 1).clip(0), draws, allowed), 1.0)
    return np.minimum(bdtr(more, draws, allowed), as_many) > CHANCE


def _counted_rates(
    requirement: Requirement, points: Points, counted: np.ndarray, draws: int, progress: Progress
) -> Rates:
    """Importance weights are those of the normal distribution, so another is drawn from further.

    A table has no more to give, and tells only as much as its rows, however often each is used.
    """
    table, allowed = requirement.uncertainty.rows, allowed_rate(requirement.study)
    rates, doubtful = counted.copy(), np.arange(len(points))
    for further in _FURTHER_DRAWS if table is None else ():
        if len(doubtful):
            more = index_spread(requirement, points[doubtful], progress, further)
            failures = draws * rates[doubtful] + further * more.violation_rate
            draws += further
            rates[doubtful] = failures / draws
            doubtful = doubtful[_in_doubt(rates[doubtful], draws, allowed)]
    # The error is the one at the allowed rate, widened where a small count is far from normal.
    errors, least = np.zeros(len(rates)), np.sqrt(allowed * (1 - allowed) / draws)
    errors[doubtful] = np.maximum(least, 1.001 * np.abs(rates[doubtful] - allowed) / ERRORS)
    return Rates(rates, errors)


def normal_rate(state: LimitState, allowed: float, seed: int) -> tuple[float, float]:
    """The probability of failure under the normal distribution, and its standard error.

    Draws come from normal distributions centred on the nearest failures. A tenth stay centred on
    the mean, which bounds every weight and gives a failure that the search missed its chance.
    """
    if not state.size:
        return float(state.at_mean() > 0), 0.0
    embedding, fails = state.sampler()
    nearest = nearest_failures(state).nearest @ embedding
    if not len(nearest):
        return 0.0, 0.0
    shares = (1 - _UNSHIFTED) * softmax(log_ndtr(-np.linalg.norm(nearest, axis=1)))
    pairs = np.ceil(_PAIRS * np.append(shares, _UNSHIFTED)).astype(int)
    centres = np.vstack([nearest, np.zeros(nearest.shape[1])])
    axes = unit(np.vstack([nearest, nearest[0]]))
    rng, batches = np.random.default_rng([seed, 1]), []
    for count in range(1, _BATCHES + 1):
        batches.append(_batch(fails, centres, axes, pairs, rng))
        rate, variance = np.mean(batches, axis=0)
        error = np.sqrt(variance / count)
        if abs(rate - allowed) > (ERRORS + 1) * error or error <= _AIM * allowed:
            break
    return min(float(rate), 1.0), float(error)


def _batch(
    fails: Callable[[np.ndarray], np.ndarray],
    centres: np.ndarray,
    axes: np.ndarray,
    pairs: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """An estimate and its variance. Along each centre's axis, a stratum holds two draws."""
    owner = np.arange(len(centres)).repeat(2 * pairs)
    strata = np.concatenate([np.arange(count).repeat(2) for count in pairs])
    along = ndtri(((strata + rng.random(len(owner))) / pairs[owner]).clip(1e-15, 1 - 1e-15))
    scores = rng.normal(size=(len(owner), centres.shape[1]))
    scores += centres[owner] + (along - (scores * axes[owner]).sum(axis=1))[:, None] * axes[owner]
    density = logsumexp(scores @ centres.T - (centres**2).sum(axis=1) / 2, axis=1, b=2 * pairs)
    terms = fails(scores) * np.exp(-density)
    # The last term covers a limit so flat that only one stratum straddles it.
    return terms.sum(), ((terms[::2] - terms[1::2]) ** 2).sum() + terms.max() ** 2
