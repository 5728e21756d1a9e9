"""The gradient of a schedule's cost with its commitment held.

The dispatch is convex, so by the envelope theorem the cost moves as the sum, over the binding
stability cuts, of each multiplier times the fall of that cut's margin at the solution.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.case import FittedCase, uses_moments
from jaxdrsc.cases.fitted.margins import MarginConstraint
from jaxdrsc.cases.terms import Terms
from jaxdrsc.runtime.deadlines import countdown
from jaxdrsc.scheduling.held.commitment import HeldCommitment
from jaxdrsc.scheduling.held.lp import HeldLp, StepFailed
from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.plan import Plan
from jaxdrsc.scheduling.search.dispatch import Dispatch
from jaxdrsc.stability.reduction import require_float64
from jaxdrsc.study.ambiguity import safety_factor, safety_factor_slope
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.record import Record
from jaxdrsc.surrogate.features import feature_values
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.slopes import Inputs

_STEP = 1e-6
MOST_S = 120.0
_FAILED = "the dispatch failed or ran out of time, so the cost has no gradient"
# Slopes to either side that differ by more than this share of the largest show a kink.
_KINK = 0.02


@dataclass(frozen=True, eq=False)
class CostGradient:
    """The rise of the cost per hour, per unit of each quantity, with the others held.

    Unless `smooth`, the cost has a kink here, and these lie between its slopes to either side.
    """

    parameters: tuple[str, ...]
    mean: np.ndarray
    std: np.ndarray
    limit: float
    confidence: float
    smooth: bool

    def to_frame(self) -> pd.DataFrame:
        columns = {"mean": self.mean, "std": self.std}
        return pd.DataFrame(columns, pd.Index(self.parameters, name="parameter"))


class Slopes(NamedTuple):
    """Of one dispatch, whose groups have the outputs `wind`.

    A row holds the slopes in the means, the deviations, the radius and the limit. The first is for
    the dispatch itself, and any others for small opposite steps, which differ from it at a kink.
    `by_need` is the slope in each node's need of each block.
    """

    cost_per_h: float
    wind: np.ndarray
    rows: np.ndarray
    by_need: np.ndarray


def cost_gradient(case: Case, terms: Terms, plan: Plan) -> CostGradient:
    require_gradient(case, terms, plan)
    assert plan.record is not None
    study, uncertainty = terms.study, terms.study.uncertainty
    slopes = slopes_of(case, terms, plan.record).rows
    mean, std = np.split(slopes[0, :-2] + 0.0, 2)
    if case.robust:  # a deviation cannot fall below 0, so the cost has no derivative there
        std = np.where(uncertainty.std > 0, std, np.nan)
    confidence = float(slopes[0, -2] * safety_factor_slope(study)) if case.robust else 0.0
    limit, smooth = float(slopes[0, -1]), _is_smooth(study, slopes)
    return CostGradient(uncertainty.names, mean, std, limit, confidence, smooth)


def require_gradient(case: Case, terms: Terms, plan: Plan) -> None:
    study, settings = terms.study, terms.study.settings
    study.require_network("the gradient of the cost")
    require_float64()
    is_fitted = isinstance(case, FittedCase)
    has_one_fit = is_fitted and terms.pieces is None and terms.fit is not None
    reasons = {
        "it has no schedule": plan.cost_per_h is None,
        "an AC dispatch is only a local optimum; clear schedule.ac": settings.schedule.ac,
        "a rolling run is not the optimum of one problem; clear schedule.window_h": bool(
            settings.schedule.window_h
        ),
        "its radii were widened by a search that has no derivative; use the case exact": (
            study.custom_index is None and bool((case.radii(terms) != case.radius(study)).any())
        ),
        "its cones were narrowed to keep each source's strength positive; use the case exact": (
            isinstance(held := case.constraint(study, terms), MarginConstraint) and held.is_narrowed
        ),
        "the hard regression jumps as points change region; use surrogate.form = smooth": (
            has_one_fit and settings.surrogate.form == "hard"
        ),
        "only Taylor moments are differentiated; use uncertainty.propagation = taylor": (
            uses_moments(case) and settings.uncertainty.propagation != "taylor"
        ),
    }
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise StudyError(f"the cost of {case.name} has no gradient: {reason}")


def slopes_of(case: Case, terms: Terms, record: Record) -> Slopes:
    study, constraint = terms.study, case.constraint(terms.study, terms)
    if constraint.strength:
        constraint.strength.keep_modes()
    layout, run, cuts, duals = _dispatched(study, record, constraint)
    rows = np.zeros((1, 2 * len(study.uncertainty.mean) + 2))
    per_need = cuts.weights[:, layout["need"]]
    if isinstance(constraint, ExactConstraint):
        rows = duals @ _of_modes(study, constraint, layout, run.x, cuts)
    elif isinstance(constraint, SurrogateConstraint) and isinstance(case, FittedCase):
        rows = _of_fits(case, terms, constraint, layout, run.x, cuts, duals)
        per_need = constraint.per_need(layout, cuts, run.x)
    by_need = np.zeros((len(run.x), per_need.shape[1]))
    np.add.at(by_need, cuts.node, -duals[0, :, None] * per_need)
    return Slopes(run.cost_per_h, run.x[:, layout["wind"]], rows, by_need)


def _dispatched(
    study: Study, record: Record, constraint: Stability
) -> tuple[Layout, Dispatch, Cuts, np.ndarray]:
    """The binding stability cuts, and their multipliers in the three rows of `Slopes`.

    An infeasible step has NaN.
    """
    seconds_left = countdown(MOST_S)
    problem, run = HeldCommitment(study, record).dispatch(constraint, seconds_left)
    if run is None or not (lp := HeldLp.of(problem, run, seconds_left, thorough=True)).is_solved:
        raise StudyError(_FAILED)
    rows, rng = np.flatnonzero(lp.cuts.of_index), np.random.default_rng(0)
    step = rng.choice([-1, 1], len(run.x))[lp.cuts.node[rows]] + rng.uniform(-0.5, 0.5, len(rows))
    try:
        stepped = [lp.duals, *(lp.stepped(0.0, rows, sign * _STEP * step) for sign in (1, -1))]
    except StepFailed:
        raise StudyError(_FAILED) from None
    duals = np.array([one.cuts[rows] if one else np.full(len(rows), np.nan) for one in stepped])
    binding = (duals != 0).any(axis=0)
    return lp.layout, run, lp.cuts.where(rows[binding]), duals[:, binding]


def _of_modes(
    study: Study, constraint: ExactConstraint, layout: Layout, x: np.ndarray, cuts: Cuts
) -> np.ndarray:
    """How fast each cut's margin falls. It is vᵀBv + Σ u·v²/p − limit·Σ P·v², at the worst point
    of its ellipsoid."""
    rows = []
    for row, mode in enumerate(constraint.strength.modes_of(cuts)):
        assert mode is not None
        ellipsoid, point, is_outage = mode.ellipsoid, x[cuts.node[row]], cuts.number[row] > 0
        status = ellipsoid.statuses(point[layout["online"]])
        output_mw = layout.points(point[None]).power_mw[0]
        terms = ellipsoid.weights(mode.v, status, output_mw, ellipsoid.requirement.limit)
        by_mean, by_std, by_radius = ellipsoid.falls(terms, float(constraint.radius))
        strain = -cuts.weights[row, layout["need"]] @ point[layout["need"]]
        has_own_limit = is_outage and study.settings.security.limit is not None
        rows.append([*by_mean, *by_std, by_radius, 0.0 if has_own_limit else strain / study.limit])
    return np.reshape(rows, (-1, 2 * len(study.uncertainty.mean) + 2))


def _of_fits(
    case: FittedCase,
    terms: Terms,
    constraint: SurrogateConstraint,
    layout: Layout,
    x: np.ndarray,
    cuts: Cuts,
    duals: np.ndarray,
) -> np.ndarray:
    """Each piece keeps its points, its settings and its backoff, as does the study's one fit."""
    study, count = terms.study, len(terms.study.uncertainty.mean)
    fits = [piece.surrogate for piece in terms.pieces or ()] or [*filter(None, [terms.fit])]
    features = feature_values(constraint.features, x[:, layout["online"]], x[:, layout["need"]])
    owner, slopes = constraint.owners(layout, cuts, x), np.zeros((len(duals), 2 * count + 2))
    raised = case.limit(study) / study.limit if study.limit else 1.0
    for number in np.unique(owner).tolist():
        piece = terms.pieces[number] if terms.pieces else None
        part, mine = piece.part if piece else None, owner == number
        # The regression of one of several indices is in its own units, around the raised limit.
        size, follows = (part.size, raised) if part else (1.0, 1.0)
        for total, values in zip(slopes, duals / constraint.scale, strict=True):
            weights = np.bincount(cuts.node[mine], values[mine], len(x))
            rise = _rise(case, fits[number], features[:, : len(fits[number].features)], weights)
            total[: len(rise.mean)] -= rise.mean / size
            total[count : count + len(rise.std)] -= rise.std / size
            total[-2] -= rise.radius / size
            total[-1] += weights.sum() * raised - rise.limit * follows
    return slopes


def _rise(
    case: FittedCase, surrogate: Surrogate, features: np.ndarray, weights: np.ndarray
) -> Inputs:
    study, uncertainty = surrogate.study, surrogate.study.uncertainty
    values = uncertainty.mean, uncertainty.std, safety_factor(study), study.limit
    inputs = Inputs(*jax.device_put([np.asarray(value, dtype=float) for value in values]))
    correlation = uncertainty.root @ uncertainty.root
    return jax.device_get(case.slopes(inputs, surrogate.problem, correlation, features, weights))


def _is_smooth(study: Study, slopes: np.ndarray) -> bool:
    """Parameters are compared per standard deviation, or per hundredth of their mean if more."""
    uncertainty = study.uncertainty
    steps = np.maximum(uncertainty.std, np.abs(uncertainty.mean) / 100)
    groups = (slopes[:, :-2] * np.tile(steps, 2), slopes[:, -2:-1], slopes[:, -1:])
    return all(np.ptp(g, axis=0).max() <= _KINK * np.abs(g).max() + 1e-9 for g in groups)
