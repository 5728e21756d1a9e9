"""The modes of one operating point, each with the reactances at their worst for it."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdrsc.audit.index.each_index import each_alone
from jaxdrsc.audit.index.large import independent
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex
from jaxdrsc.stability.reduction import unit
from jaxdrsc.stability.requirement import Requirement, index_requirement
from jaxdrsc.stability.worst_point.descent import local_minima
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid, Modes
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.points import Points

NEAR_LIMIT = 0.05
_OWN_STARTS = 16
# All the modes are computed only if each of so many could bind.
_FIRST_MODES = 16
# Two directions with a higher cosine than this belong to the same mode.
_SAME_MODE = 0.9
_slopes = compiled(jax.grad(TrueIndex.__call__, argnums=(2, 3)))


class Mode(NamedTuple):
    """`value` is the mode's index at `p`, which lies k_η deviations from the mean.

    `participation` has a share for each gfl unit. `slope` is the gradient, in the parameters and
    at their mean, of the mode's value as a fraction of the limit, up to its sign. A `size` stands
    in for a limit of 0 in such fractions.
    """

    value: float
    p: np.ndarray
    participation: np.ndarray
    slope: np.ndarray
    size: float = 0.0

    def binds(self, limit: float) -> bool:
        return not self.value >= limit + NEAR_LIMIT * (self.size or abs(limit))


def weak_modes(requirement: Requirement, point: Points) -> list[Mode]:
    """The weakest first. A user's index shows only the modes that are the weakest somewhere."""
    study = requirement.study
    if study.has_several_indices:
        modes = [
            mode
            for part, alone in each_alone(study)
            for mode in _own_modes(index_requirement(alone), point, part.limit == 0)
        ]
        return sorted(modes, key=lambda mode: (mode.value - study.limit) / (mode.size or 1.0))
    if not requirement.is_ratio:
        return _own_modes(requirement, point, study.limit == 0)
    return _ratio_modes(requirement, point.after(requirement.outage))


def _ratio_modes(requirement: Requirement, point: Points) -> list[Mode]:
    """The weakest mode and all that could bind, from the scheduler's search of the ellipsoid."""
    points = requirement.by_pattern(point[None])
    if not (point.online.any() and len(points := points[points.power_mw.any(axis=1)])):
        return []
    ellipsoid, radius = Ellipsoid(requirement), safety_factor(requirement.study)
    mean, binding = requirement.uncertainty.mean, requirement.limit * (1 + NEAR_LIMIT)
    for asked in (_FIRST_MODES, ellipsoid.sites) if requirement.is_coupled else (1,):
        at_mean = ellipsoid.weakest(points, 0.0, asked)
        if (
            count := max((at_mean.gscr[0] < binding * ellipsoid.most_fall(radius)).sum(), 1)
        ) < asked:
            break
    near = max(binding / at_mean.gscr.min(), 1.0)
    worst = ellipsoid.weakest(points, radius, count, None, 1e-6, requirement.is_coupled, near)

    def existing(modes: Modes) -> tuple[Modes, np.ndarray, np.ndarray]:
        """In one list, with the outputs of each, and its unit pattern √P·v over the sites."""
        places = np.nonzero(modes.gscr < 1e200)
        modes, mw = Modes(*(part[places] for part in modes)), points.power_mw[places[0]]
        root = np.sqrt(ellipsoid.needs(mw, mean))
        return modes, mw, unit(root * modes.shape[:, -ellipsoid.sites :])

    (worst, power_mw, patterns), (at_mean, _, mean_patterns) = existing(worst), existing(at_mean)
    status, found = ellipsoid.statuses(point.online), []
    for i in independent(patterns, worst.gscr):
        # At the mean the same mode has a slightly different shape, unless the grid is symmetric.
        overlap, mw = np.abs(mean_patterns @ patterns[i]), power_mw[i]
        v = at_mean.shape[overlap.argmax()] if overlap.max() > _SAME_MODE else worst.shape[i]
        ratio, strain = at_mean.gscr[overlap.argmax()], worst.strain[i] * mw
        fall = ellipsoid.fall(ellipsoid.weights(v, status, mw, ratio), mean)
        fall /= ellipsoid.needs(mw, mean) @ v[-ellipsoid.sites :] ** 2
        p, slope = ellipsoid.parameters(worst.scores[i]), requirement.limit * fall / ratio**2
        found.append(Mode(float(worst.gscr[i]), p, strain / strain.sum(), slope))
    return found


def _own_modes(requirement: Requirement, point: Points, is_zero: bool) -> list[Mode]:
    """A unit takes part by the share of the index's fall that more of its output would cause.

    If the index's limit `is_zero`, a mode's size is what the uncertainty takes off it.
    """
    study, online, power_mw = requirement.study, point.online, point.power_mw
    values, scores = local_minima(requirement, point, safety_factor(study), _OWN_STARTS)
    index, p, found = requirement.index(), study.uncertainty.at_scores(np.nan_to_num(scores)), []

    def slopes(at: np.ndarray) -> list[np.ndarray]:
        parts = _slopes(index, online, power_mw, at)
        return [np.nan_to_num(part, posinf=0, neginf=0) for part in parts]

    at_mean = slopes(study.uncertainty.mean)[1]
    for i in independent(unit(scores), values):
        by_output, slope = slopes(p[i])
        burden = (-by_output * power_mw).clip(0)
        slope = at_mean if unit(at_mean) @ unit(slope) > _SAME_MODE else slope
        size = float(abs(slope @ (p[i] - study.uncertainty.mean))) if is_zero else 0.0
        slope = slope / (size or abs(study.limit) or 1.0)
        found.append(Mode(float(values[i]), p[i], burden / (burden.sum() or 1.0), slope, size))
    return found
