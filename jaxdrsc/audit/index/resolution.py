"""Sharper violation rates, where the plain draws are too few to tell a rate from the allowed one.

4,000 draws place a rate of 5% to within a point, and say nothing of a rate of 0.01%.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, log_ndtr, logsumexp, ndtri, softmax

from jaxdrsc.audit.index.draws import index_spread
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.strain import Strain, strain_of, unit
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.study.model import Study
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


def sharpened_rates(
    study: Study,
    online: np.ndarray,
    power_mw: np.ndarray,
    counted: np.ndarray,
    progress: Progress = silent,
) -> Rates:
    """`counted` holds the shares of the plain draws. Those that leave no doubt are kept."""
    if not study.uncertainty.is_normal:
        return _counted_rates(study, online, power_mw, counted, progress)
    draws, allowed = study.settings.audit.draws, allowed_rate(study)
    counts = np.rint(counted * draws).astype(int)
    doubtful = np.flatnonzero(_in_doubt(counted, draws, allowed))
    points = np.hstack([online, power_mw])[doubtful]
    _, first, kind = np.unique(points, axis=0, return_index=True, return_inverse=True)
    rates, errors = counted.copy(), np.zeros(len(counted))
    for number, row in enumerate(doubtful[first]):
        progress(f"auditing: sampling close call {number + 1} of {len(first)} by importance")
        strain = strain_of(study, online[row], power_mw[row])
        rate, error = normal_rate(strain, allowed, study.settings.audit.seed)
        if rate == 0 and counts[row]:  # the draws found failures that the search did not
            rate, error = counted[row], np.sqrt(counts[row]) / draws
        rates[doubtful[kind == number]], errors[doubtful[kind == number]] = rate, error
    return Rates(rates, errors)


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
    study: Study, online: np.ndarray, power_mw: np.ndarray, counted: np.ndarray, progress: Progress
) -> Rates:
    """Importance weights are those of the normal distribution, so another is drawn from further.

    A table has no more to give, and tells only as much as its rows, however often each is used.
    """
    table, allowed, rates = study.uncertainty.rows, allowed_rate(study), counted.copy()
    draws = study.settings.audit.draws if table is None else len(table)
    doubtful = np.flatnonzero(_in_doubt(rates, draws, allowed))
    for further in _FURTHER_DRAWS if table is None else ():
        if len(doubtful):
            more = index_spread(study, online[doubtful], power_mw[doubtful], progress, further)
            failures = draws * rates[doubtful] + further * more.violation_rate
            draws += further
            rates[doubtful] = failures / draws
            doubtful = doubtful[_in_doubt(rates[doubtful], draws, allowed)]
    # The error is the one at the allowed rate, widened where a small count is far from normal.
    errors, least = np.zeros(len(rates)), np.sqrt(allowed * (1 - allowed) / draws)
    errors[doubtful] = np.maximum(least, 1.001 * np.abs(rates[doubtful] - allowed) / ERRORS)
    return Rates(rates, errors)


def normal_rate(strain: Strain, allowed: float, seed: int) -> tuple[float, float]:
    """The probability of failure under the normal distribution, and its standard error.

    Draws come from normal distributions centred on the nearest failures. A tenth stay centred on
    the mean, which bounds every weight and gives a failure that the search missed its chance.
    """
    if not strain.size:
        return float(strain.at_mean() > 0), 0.0
    nearest = nearest_failures(strain).nearest
    if not len(nearest):
        return 0.0, 0.0
    shares = (1 - _UNSHIFTED) * softmax(log_ndtr(-np.linalg.norm(nearest, axis=1)))
    pairs = np.ceil(_PAIRS * np.append(shares, _UNSHIFTED)).astype(int)
    centres = np.vstack([nearest, np.zeros(strain.size)])
    axes = unit(np.vstack([nearest, nearest[0]]))
    rng, batches = np.random.default_rng([seed, 1]), []
    for count in range(1, _BATCHES + 1):
        batches.append(_batch(strain, centres, axes, pairs, rng))
        rate, variance = np.mean(batches, axis=0)
        error = np.sqrt(variance / count)
        if abs(rate - allowed) > (ERRORS + 1) * error or error <= _AIM * allowed:
            break
    return min(float(rate), 1.0), float(error)


def _batch(
    strain: Strain,
    centres: np.ndarray,
    axes: np.ndarray,
    pairs: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """An estimate and its variance. Along each centre's axis, a stratum holds two draws."""
    owner = np.arange(len(centres)).repeat(2 * pairs)
    strata = np.concatenate([np.arange(count).repeat(2) for count in pairs])
    along = ndtri(((strata + rng.random(len(owner))) / pairs[owner]).clip(1e-15, 1 - 1e-15))
    scores = rng.normal(size=(len(owner), strain.size))
    scores += centres[owner] + (along - (scores * axes[owner]).sum(axis=1))[:, None] * axes[owner]
    density = logsumexp(scores @ centres.T - (centres**2).sum(axis=1) / 2, axis=1, b=2 * pairs)
    terms = strain.fails(strain.parameters(scores)) * np.exp(-density)
    # The last term covers a limit so flat that only one stratum straddles it.
    return terms.sum(), ((terms[::2] - terms[1::2]) ** 2).sum() + terms.max() ** 2
