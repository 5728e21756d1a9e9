"""Score a fit, and choose the regression settings that a study leaves out."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.active_set import INFEASIBLE, SOLVED, STALLED
from jaxdrsc.surrogate.design import Design
from jaxdrsc.surrogate.forms import Form
from jaxdrsc.surrogate.regression import BAD_LABELS, RANK_DEFICIENT, Fit, Optimum, follow, solve_qp
from jaxdrsc.surrogate.training import TrainingSet

# A point that an active constraint holds on the limit counts as accepted, whatever the round-off.
_ON_LIMIT = 1e-9
_CLEARANCE = 1e-6
_WIDTHS = (0.05, 0.1, 0.15, 0.25, 0.4, 0.7, 1.0, 2.0)

_FAILURES = {
    INFEASIBLE: "the regression is infeasible: no K separates the unstable points from those "
    "above limit + nu. Raise surrogate.nu, or leave it out to have it chosen",
    RANK_DEFICIENT: "the regression is rank-deficient: too few training points lie near the "
    "limit to determine every coefficient. Raise surrogate.nu, surrogate.levels or "
    "surrogate.samples, or leave them out to have them chosen",
    STALLED: "the regression did not converge. Lower surrogate.steepness or raise surrogate.big_m",
    BAD_LABELS: "the index is NaN or infinite at a training point. An index of your own must be "
    "finite for every commitment, also with no source online, and p must be positive",
}


class RegressionError(StudyError):
    """The settings give no unique fit."""


def require_solved(status: int | Array, where: str = "") -> None:
    if int(status) != SOLVED:
        raise RegressionError(where + _FAILURES[int(status)])


def require_numbers(study: Study, points: TrainingSet, g: np.ndarray) -> None:
    """The error names the index and the first point at which it has no finite value."""
    for level, commitment in np.argwhere(~np.isfinite(g))[:1]:
        statuses = zip(study.sources, points.online[commitment], strict=True)
        online = listed([source.name for source, status in statuses if status], 8) or "no source"
        output_mw = (points.wind[level, commitment] @ study.needs.capacity_mw).sum()
        raise RegressionError(
            f"the index {study.index_name} is {g[level, commitment]} with {online} online and "
            f"{output_mw:,.0f} MW from the gfl units. NaN or infinite values cannot be fitted, so "
            "it must be finite for every commitment, also with no source online"
        )


class Score(NamedTuple):
    unstable_accepted: int
    stable_rejected: int


class Candidate(NamedTuple):
    optimum: Optimum
    fit: Fit
    fitted: Array


@compiled
def fit_and_predict(design: Design, form: Form, g: Array) -> Candidate:
    optimum = solve_qp(design, form, g)
    fit = follow(optimum, design, form, g)
    return Candidate(optimum, fit, design.times(fit.coefficients))


def accepts(fitted: np.ndarray | float, limit: float) -> np.ndarray:
    return np.asarray(fitted) >= limit - _ON_LIMIT


def score(g: np.ndarray, fitted: np.ndarray, limit: float) -> Score:
    accepted, stable = accepts(fitted, limit), np.asarray(g) >= limit
    return Score(int((accepted & ~stable).sum()), int((stable & ~accepted).sum()))


def least_backoff(g: np.ndarray, fitted: np.ndarray, limit: float) -> float:
    """How far the constant must fall for every unstable point to be rejected."""
    highest = np.max(np.asarray(fitted), where=np.asarray(g) < limit, initial=-np.inf)
    return float(highest - limit + _CLEARANCE) if accepts(highest, limit) else 0.0


def choose_form(study: Study, design: Design, g: np.ndarray) -> Form:
    """The study's settings. Those it omits are chosen to accept no unstable training point."""
    given, limit = study.settings.surrogate, study.limit
    if given.form == "hard":
        form = Form(limit, given.nu or 0.0, 1.0, 1.0, given.backoff or 0.0, hard=True)
        return form if given.nu else replace(form, nu=smallest_nu(design, form, g))
    if given.nu and given.big_m and given.steepness:
        return Form(limit, given.nu, given.big_m, given.steepness, given.backoff or 0.0)

    # The spread of the labels takes over where few or none lie near the limit.
    spread = np.quantile(np.abs(g - limit), [0.1, 0.5, 0.9])
    # An index of the user's own may have any offset, so its limit says nothing of its scale.
    unit = 1.0 if study.custom_index is None else float(spread[1] or spread[2]) or 1.0
    scale = limit if study.custom_index is None else unit
    widths = [scale * width for width in _WIDTHS] + [2 * s for s in spread if s > scale]
    gates = [(500 * scale, 1 / scale), (5 * scale, 10 / scale)]
    best, status = None, RANK_DEFICIENT
    for nu, (big_m, steepness) in product([given.nu] if given.nu else widths, gates):
        form = Form(limit, _round(nu), given.big_m or big_m, given.steepness or steepness)
        _, fit, fitted = jax.device_get(fit_and_predict(design, form, g))
        status = int(fit.status)
        if status == SOLVED:
            labels, fitted = (g - limit) / unit, (fitted - limit) / unit
            least = unit * least_backoff(labels, fitted, 0.0)
            backoff = least if given.backoff is None else given.backoff
            rank = score(labels, fitted - backoff / unit, 0.0)
            if best is None or rank < best[0]:
                best = (rank, replace(form, backoff=backoff))
    if best is None:
        raise RegressionError(_FAILURES[status])
    return best[1]


def smallest_nu(design: Design, form: Form, g: np.ndarray) -> float:
    """The least ν at which the hard regression has a unique solution.

    Ω2 only grows with ν and Ω3 only shrinks, so bisection over the labels finds it exactly.
    """
    above = np.unique(g[g >= form.limit]) - form.limit
    above = above[np.diff(above, append=np.inf) > 1e-9]
    candidates = (above + np.append(above[1:], above[-1:] + 1)) / 2

    def status(position: int) -> int:
        trial = replace(form, nu=float(candidates[position]))
        return int(fit_and_predict(design, trial, g).fit.status)

    low, high = -1, len(candidates) - 1
    require_solved(status(high) if len(candidates) else RANK_DEFICIENT)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if status(middle) == SOLVED else (middle, high)
    return float(candidates[high])


def _round(value: float) -> float:
    return float(f"{value:.12g}")
