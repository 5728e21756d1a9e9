"""The gradient of a schedule's cost with its commitment held.

The dispatch is convex, so by the envelope theorem the cost moves as the sum, over the binding
stability cuts, of each multiplier times the fall of that cut's margin at the solution.
"""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from jaxdrsc.cases.catalogue import CASES, ExactCase, FittedCase
from jaxdrsc.cases.solution import Solution
from jaxdrsc.scheduling.held import HeldCommitment
from jaxdrsc.scheduling.model.cuts import SECURITY
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.modes import Shapes
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.scheduling.search.duals import Duals, index_duals
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import INTACT
from jaxdrsc.surrogate.features import feature_values
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.ambiguity import safety_factor, safety_factor_slope
from jaxdrsc.uncertainty.slopes import SLOPES, Inputs

_SETTLING_STEPS = 200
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


def cost_gradient(found: Solution) -> CostGradient:
    """Below, a row of slopes holds the means', the deviations', the radius's and the limit's."""
    _require_defined(found)
    study, case, uncertainty = found.study, CASES[found.case], found.study.uncertainty
    if isinstance(case, FittedCase):
        slopes = _of_fits(found, case)
    elif isinstance(case, ExactCase):
        slopes = _of_modes(found, case.radius(study))
    else:
        slopes = np.zeros((1, 2 * len(uncertainty.mean) + 2))
    mean, std = np.split(slopes[0, :-2] + 0.0, 2)
    if case.robust:  # a deviation cannot fall below 0, so the cost has no derivative there
        std = np.where(uncertainty.std > 0, std, np.nan)
    confidence = float(slopes[0, -2] * safety_factor_slope(study)) if case.robust else 0.0
    limit, smooth = float(slopes[0, -1]), _is_smooth(study, slopes)
    return CostGradient(uncertainty.names, mean, std, limit, confidence, smooth)


def _require_defined(found: Solution) -> None:
    study, settings = found.study, found.study.settings
    study.require_network("the gradient of the cost")
    is_fitted = isinstance(CASES[found.case], FittedCase)
    has_one_fit = is_fitted and not found.pieces and found.surrogate is not None
    reasons = {
        "it has no schedule": found.cost_per_h is None,
        "a rolling run is not the optimum of one problem; clear schedule.window_h": bool(
            settings.schedule.window_h
        ),
        "its radii were widened by a search that has no derivative; use the case exact": (
            found.radii is not None and bool((found.radii != safety_factor(study)).any())
        ),
        "the hard regression jumps as points change region; use surrogate.form = smooth": (
            has_one_fit and settings.surrogate.form == "hard"
        ),
        "only Taylor moments are differentiated; use uncertainty.propagation = taylor": (
            found.case == "robust" and settings.uncertainty.propagation != "taylor"
        ),
    }
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise StudyError(f"the cost of {found.case} has no gradient: {reason}")


def _dispatched(found: Solution, constraint: Stability) -> tuple[Layout, np.ndarray, Duals]:
    problem, run = HeldCommitment(found.study, found.plan).dispatch(constraint)
    if run is None or (duals := index_duals(problem, run)) is None:
        raise StudyError(f"the dispatch of {found.case} failed, so its cost has no gradient")
    return problem.window.layout, run.x, duals


def _of_modes(found: Solution, radius: float) -> np.ndarray:
    """A cut's margin is vᵀBv + Σ u·v²/p − limit·Σ P·v² at its own worst p = μ + L·z, |z| = k_η."""
    study, constraint = found.study, ExactConstraint(found.study, radius)
    shapes = constraint.shapes = Shapes()
    layout, x, (cuts, duals) = _dispatched(found, constraint)
    uncertainty, rows = study.uncertainty, []
    for row, known in enumerate(shapes.of(cuts)):
        assert known is not None
        ellipsoid, is_outage = constraint.ellipsoid, cuts.kind[row] == SECURITY
        if is_outage and constraint.outages:
            ellipsoid = constraint.outages.ellipsoid(int(cuts.number[row]))
        point = x[cuts.node[row]]
        drops = ellipsoid.statuses(point[layout["online"]]) * (known[2] @ ellipsoid.incidence) ** 2
        p = ellipsoid.parameters(ellipsoid.worst_scores(drops, np.array(radius), _SETTLING_STEPS))
        fall, moved = drops / p**2, p - uncertainty.mean
        strain = -cuts.weights[row, layout["wind"]] @ point[layout["wind"]]
        has_own_limit = is_outage and study.settings.security.limit is not None
        by_std = fall * moved / np.where(uncertainty.std > 0, uncertainty.std, np.inf)
        by_limit = 0.0 if has_own_limit else strain / study.limit
        rows.append([*fall, *by_std, fall @ moved / (radius or np.inf), by_limit])
    return duals @ np.reshape(rows, (-1, 2 * len(uncertainty.mean) + 2))


def _of_fits(found: Solution, case: FittedCase) -> np.ndarray:
    """Each piece keeps its points, its settings and its backoff, as does the study's one fit."""
    study, count = found.study, len(found.study.uncertainty.mean)
    fits = [piece.surrogate for piece in found.pieces] or [*filter(None, [found.surrogate])]
    if not fits:
        return np.zeros((1, 2 * count + 2))
    cones = [piece.cone for piece in found.pieces] or [case.cone(study, fits[0])]
    constraint = SurrogateConstraint(cones, case.limit(study))
    layout, x, (cuts, duals) = _dispatched(found, constraint)
    features = feature_values(constraint.features, x[:, layout["online"]], x[:, layout["wind"]])
    owner, slopes = constraint.owners(layout, cuts, x), np.zeros((len(duals), 2 * count + 2))
    raised = case.limit(study) / study.limit if study.limit else 1.0
    for number in np.unique(owner).tolist():
        piece = found.pieces[number] if found.pieces else None
        part, mine = piece.part if piece else None, owner == number
        # The regression of one of several indices is in its own units, around the raised limit.
        size, follows = (part.size, raised) if part else (1.0, 1.0)
        is_apart = piece and piece.outage != INTACT and study.settings.security.limit is not None
        for total, values in zip(slopes, duals / constraint.scale, strict=True):
            weights = np.bincount(cuts.node[mine], values[mine], len(x))
            rise = _rise(found.case, fits[number], features, weights)
            total[: len(rise.mean)] -= rise.mean / size
            total[count : count + len(rise.std)] -= rise.std / size
            total[-2] -= rise.radius / size
            total[-1] += 0.0 if is_apart else weights.sum() * raised - rise.limit * follows
    return slopes


def _rise(case: str, surrogate: Surrogate, features: np.ndarray, weights: np.ndarray) -> Inputs:
    study, uncertainty = surrogate.study, surrogate.study.uncertainty
    values = uncertainty.mean, uncertainty.std, safety_factor(study), study.limit
    inputs = Inputs(*jax.device_put([np.asarray(value, dtype=float) for value in values]))
    correlation = uncertainty.root @ uncertainty.root
    return jax.device_get(SLOPES[case](inputs, surrogate.problem, correlation, features, weights))


def _is_smooth(study: Study, slopes: np.ndarray) -> bool:
    """Parameters are compared per standard deviation, or per hundredth of their mean if more."""
    uncertainty = study.uncertainty
    steps = np.maximum(uncertainty.std, np.abs(uncertainty.mean) / 100)
    groups = (slopes[:, :-2] * np.tile(steps, 2), slopes[:, -2:-1], slopes[:, -1:])
    return all(np.ptp(g, axis=0).max() <= _KINK * np.abs(g).max() + 1e-9 for g in groups)
