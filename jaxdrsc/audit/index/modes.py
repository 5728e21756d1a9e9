"""The modes of one operating point, each with the reactances at their worst for it."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdrsc.audit.index.each_index import each_alone
from jaxdrsc.audit.index.limit_state import OwnState, RatioState, limit_state, unit
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex
from jaxdrsc.stability.requirement import Requirement, index_requirement
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.points import Points

NEAR_LIMIT = 0.05
_STEPS, _OWN_STARTS = 5, 16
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
    state = limit_state(requirement, point)
    return _ratio_modes(state, safety_factor(study)) if isinstance(state, RatioState) else []


def _ratio_modes(state: RatioState, radius: float) -> list[Mode]:
    """Each pattern pushes the parameters against itself, and becomes the mode most like it."""
    grid, load, patterns = state.grid, state.load, state.patterns()
    p = mean = state.uncertainty.mean[None]
    mean_weakness, mean_modes, mean_response = grid.modes(load, mean)
    response, each, top = mean_response, np.arange(len(patterns)), mean_weakness.max()
    for _ in range(_STEPS):
        p = state.parameters(radius * unit(state.slopes(p, response, patterns, top) @ state.factor))
        weakness, modes, response = grid.modes(load, p)
        likest = np.abs(patterns[:, None] @ modes)[:, 0].argmax(axis=1)
        patterns, top = modes[each, :, likest], np.maximum(weakness[each, likest], 1e-300)
    found = []
    for i in _independent(patterns, 1 / top):
        # At the mean the same mode has a slightly different shape, unless the grid is symmetric.
        overlap = np.abs(patterns[i] @ mean_modes[0])
        at_mean = mean_modes[0][:, overlap.argmax()] if overlap.max() > 0.9 else patterns[i]
        slope = state.slopes(mean, mean_response, at_mean[None], mean_weakness[0, overlap.argmax()])
        found.append(Mode(float(1 / top[i]), p[i], grid.participation(load, patterns[i]), slope[0]))
    return found


def _own_modes(requirement: Requirement, point: Points, is_zero: bool) -> list[Mode]:
    """A unit takes part by the share of the index's fall that more of its output would cause.

    If the index's limit `is_zero`, a mode's size is what the uncertainty takes off it.
    """
    study, online, power_mw = requirement.study, point.online, point.power_mw
    index, radius, state = requirement.index(), safety_factor(study), OwnState(requirement, point)
    scores = radius * state.rays() if state.size else np.zeros((1, 0))
    scores = scores[np.argsort(-state(scores), kind="stable")[:_OWN_STARTS]]
    for _ in range(_STEPS):
        scores = radius * unit(unit(scores) + 2 * unit(state.linearised(scores)[1]))
    p = state.parameters(scores)
    values, found = state.index(p), []

    def slopes(at: np.ndarray) -> list[np.ndarray]:
        return [
            np.nan_to_num(part, posinf=0, neginf=0) for part in _slopes(index, online, power_mw, at)
        ]

    at_mean = slopes(study.uncertainty.mean)[1]
    for i in _independent(unit(scores), values):
        by_output, slope = slopes(p[i])
        burden = (-by_output * power_mw).clip(0)
        slope = at_mean if unit(at_mean) @ unit(slope) > 0.9 else slope
        size = float(abs(slope @ (p[i] - study.uncertainty.mean))) if is_zero else 0.0
        slope = slope / (size or abs(study.limit) or 1.0)
        found.append(Mode(float(values[i]), p[i], burden / (burden.sum() or 1.0), slope, size))
    return found


def _independent(vectors: np.ndarray, values: np.ndarray) -> list[int]:
    """From the lowest value up, each unit vector that is mostly outside the span of those kept."""
    order = np.argsort(values, kind="stable").tolist()
    kept, span = order[:1], vectors[order[:1]]
    for i in order[1:]:
        rest = vectors[i] - (span @ vectors[i]) @ span
        if rest @ rest > 0.5:
            kept, span = [*kept, i], np.vstack([span, unit(rest)])
    return kept
