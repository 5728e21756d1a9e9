"""How often each hour fails: the count of the plain draws, or one estimator where that is in doubt.

4,000 draws place a rate of 5% to within a point, and say nothing of a rate of 0.01%.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, betaincinv, chdtri, log_ndtr, logsumexp, ndtri, softmax

from jaxdrsc.audit.index.draws import Spread, draws_fail, index_spread, seeded_draws
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.limit_state import LimitState, limit_state
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.stability.contingencies import Contingencies, contingencies
from jaxdrsc.stability.reduction import unit
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.points import Points
from jaxdrsc.study.samples import CHANCE, least_draws

# An estimate so many standard errors from the allowed rate is beyond doubt.
ERRORS = 3.5
# Sampling aims for this standard error, as a share of the allowed rate.
_AIM = 0.004
# With a larger error than this share, a close call does not pass.
_COARSEST = 0.03
# Importance sampling takes up to so many batches, each of so many pairs of draws.
_BATCHES = 16
_PAIRS = 2000
# This share of a batch stays centred on the mean, which bounds every weight.
_UNSHIFTED = 0.1
# With the plain draws, these are enough to show a confidence of 0.9999.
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
    doubtful = _in_doubt(counted, _independent_draws(study), allowed_rate(study))
    if len(cases) > 1 and len(rows := np.flatnonzero((doubtful & (counted == 0)).any(axis=1))):
        doubtful[rows, 1:] &= (counted[rows] > 0)[:, 1:] | _may_fail(cases.outaged, points[rows])
    rates, errors = counted.copy(), np.zeros(counted.shape)
    first, kind = points.distinct()
    close_calls = np.argwhere(doubtful[first])
    for done, (number, place) in enumerate(close_calls):
        progress(f"auditing: sampling close call {done + 1} of {len(close_calls)}")
        rows = kind == number
        rates[rows, place], errors[rows, place] = estimate_rate(cases[place], points[first[number]])
    return spread._replace(violation_rate=rates[:, 0]), Rates(rates, errors)


def outage_counts(cases: Contingencies, points: Points, progress: Progress = silent) -> np.ndarray:
    """Points by the contingencies after the first: the share of the draws that fail.

    A ratio falls as any parameter rises, so the corners of the box around the draws settle most.
    """
    if not (outaged := cases.outaged):
        return np.zeros((len(points), 0))
    ends = np.vstack([[p.max(axis=0), p.min(axis=0)] for _, p in seeded_draws(cases[0].study)])
    may_fail, must_fail = (
        ~(outaged.ratios(points, below=1.0, p=corner) >= outaged.limits)
        for corner in (ends.max(axis=0), ends.min(axis=0))
    )
    shares, is_open = must_fail.astype(float), may_fail & ~must_fail
    for place in np.flatnonzero(is_open.any(axis=0)):
        progress(f"auditing: the outage of {outaged[place].outage_name}")
        rows = is_open[:, place]
        shares[rows, place] = index_spread(outaged[place], points[rows]).violation_rate
    return shares


def _may_fail(cases: Contingencies, points: Points) -> np.ndarray:
    """False where the draws are proven to fail no more often than is allowed."""
    study = cases[0].study
    allowed, varying = allowed_rate(study), np.count_nonzero(study.uncertainty.std)
    may_fail = cases.failure_bounds(points, safety_factor(study), allowed) > allowed
    if study.uncertainty.is_normal:
        may_fail &= cases.unproven(points, np.sqrt(chdtri(varying, allowed)) if varying else 0.0)
    return may_fail


def _independent_draws(study: Study) -> int:
    """A table tells only as much as its rows, however often each is used."""
    table = study.uncertainty.rows
    return study.settings.audit.draws if table is None else len(table)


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


def estimate_rate(requirement: Requirement, point: Points) -> tuple[float, float]:
    """One point's probability of failure and its standard error, from all the draws that it takes.

    Importance weights are those of the normal distribution, so another gets further plain draws.
    So does a user's index if the first are too few, since it may fail where no search looks.
    """
    study, uncertainty = requirement.study, requirement.uncertainty
    allowed, draws = allowed_rate(study), _independent_draws(study)
    is_blind = not requirement.is_ratio and draws < least_draws(1 - allowed)
    needs_more = uncertainty.rows is None and (is_blind or not uncertainty.is_normal)
    seen, drawn = np.zeros((0, len(uncertainty.mean))), 0
    for further in (0, *_FURTHER_DRAWS) if needs_more else (0,):
        for scores, p in seeded_draws(study, further):
            seen = np.vstack([seen, scores[draws_fail(requirement, point, p)]])
            drawn += len(p)
        rate, draws = len(seen) / drawn, drawn if uncertainty.rows is None else draws
        if not _in_doubt(np.array(rate), draws, allowed):
            return rate, 0.0
    if uncertainty.is_normal:
        state = limit_state(requirement, point)
        nearest = nearest_failures(state, seen=seen @ state.basis).nearest @ state.basis.T
        if len(nearest):
            return _by_importance(state, nearest, seen, draws)
        if not len(seen):
            return 0.0, 0.0
    # The error is the one at the allowed rate, widened where a small count is far from normal.
    return rate, max(np.sqrt(allowed * (1 - allowed) / draws), 1.001 * abs(rate - allowed) / ERRORS)


def _by_importance(
    state: LimitState, nearest: np.ndarray, seen: np.ndarray, draws: int
) -> tuple[float, float]:
    """Batches around the `nearest` failures, pooled with the failures `seen` in so many `draws`.

    A failure counts for 1 over the density of all the draws at its place, relative to the normal
    density. Where a batch is denser than plain draws, those would only add noise, and are left out.
    """
    study = state.requirement.study
    allowed, rng = allowed_rate(study), np.random.default_rng([study.settings.audit.seed, 1])
    shares = (1 - _UNSHIFTED) * softmax(log_ndtr(-np.linalg.norm(nearest, axis=1)))
    pairs = np.ceil(_PAIRS * np.append(shares, _UNSHIFTED)).astype(int)
    centres = np.vstack([nearest, np.zeros(nearest.shape[1])])

    def density(scores: np.ndarray) -> np.ndarray:
        exponents = scores @ centres.T - (centres**2).sum(axis=1) / 2
        return np.exp(logsumexp(exponents, axis=1, b=2 * pairs).clip(max=600))

    outlying = density(seen)[density(seen) < 2 * _PAIRS] if len(seen) else np.zeros(0)
    batches = []
    for count in range(1, _BATCHES + 1):
        scores = _stratified(centres, pairs, rng)
        fails = draws_fail(state.requirement, state.point, state.uncertainty.at_scores(scores))
        batches.append((fails, density(scores)))
        failed, dense = np.swapaxes(batches, 0, 1)
        terms = failed / (count * dense + draws * (dense < 2 * _PAIRS))
        plain = 1 / (count * outlying + draws)
        # The largest terms cover a limit so flat that only one stratum straddles it.
        parts = (terms[:, ::2] - terms[:, 1::2], terms.max(axis=1), plain)
        rate, error = terms.sum() + plain.sum(), np.sqrt(sum((part**2).sum() for part in parts))
        if abs(rate - allowed) > (ERRORS + 1) * error or error <= _AIM * allowed:
            break
    # No lower rate would have given so many plain failures, but with a negligible chance.
    least = betaincinv(len(seen), draws - len(seen) + 1, CHANCE) if len(seen) else 0.0
    return float(np.clip(rate, least, 1.0)), float(error)


def _stratified(centres: np.ndarray, pairs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal scores around each centre, two in each stratum along its axis. The last centre is the
    mean, which takes the first one's axis."""
    owner = np.arange(len(centres)).repeat(2 * pairs)
    axes = unit(np.vstack([centres[:-1], centres[0]]))[owner]
    strata = np.concatenate([np.arange(count).repeat(2) for count in pairs])
    along = ndtri(((strata + rng.random(len(owner))) / pairs[owner]).clip(1e-15, 1 - 1e-15))
    scores = rng.normal(size=axes.shape)
    return scores + centres[owner] + (along - (scores * axes).sum(axis=1))[:, None] * axes
