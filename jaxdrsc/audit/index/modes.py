"""The modes of one operating point, each with the reactances at their worst for it."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdrsc.audit.index.each_index import each_alone
from jaxdrsc.audit.index.ratios import site_loads
from jaxdrsc.audit.index.strain import OwnStrain, RatioStrain, strain_of, unit
from jaxdrsc.runtime.compiling import compiled
from jaxdrsc.stability.indices import TrueIndex, true_index
from jaxdrsc.study.model import Study
from jaxdrsc.uncertainty.ambiguity import safety_factor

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

    def binds(self, study: Study) -> bool:
        return not self.value >= study.limit + NEAR_LIMIT * (self.size or abs(study.limit))


def weak_modes(study: Study, online: np.ndarray, power_mw: np.ndarray) -> list[Mode]:
    """The weakest first. A user's index shows only the modes that are the weakest somewhere."""
    if study.has_several_indices:
        point = np.asarray(online, dtype=float), np.asarray(power_mw, dtype=float)
        modes = [
            mode
            for part, alone in each_alone(study)
            for mode in _own_modes(alone, OwnStrain(alone, *point), *point, part.limit == 0)
        ]
        return sorted(modes, key=lambda mode: (mode.value - study.limit) / (mode.size or 1.0))
    strain = strain_of(study, online, power_mw)
    if isinstance(strain, RatioStrain):
        return _ratio_modes(study, strain, power_mw)
    if isinstance(strain, OwnStrain):
        return _own_modes(study, strain, online, power_mw, study.limit == 0)
    return []


def _ratio_modes(study: Study, strain: RatioStrain, power_mw: np.ndarray) -> list[Mode]:
    """Each pattern pushes the reactances against itself, and becomes the mode most like it."""
    grid, load, patterns = strain.grid, strain.load, strain.patterns()
    _, mean_modes, mean_response = grid.modes(load, study.uncertainty.mean[None])
    response, each = mean_response, np.arange(len(patterns))
    for _ in range(_STEPS):
        p = strain.parameters(safety_factor(study) * unit(strain.slopes(response, patterns)))
        weakness, modes, response = grid.modes(load, p)
        likest = np.abs(patterns[:, None] @ modes)[:, 0].argmax(axis=1)
        patterns, values = modes[each, :, likest], 1 / np.maximum(weakness[each, likest], 1e-300)

    at_site = site_loads(study, np.diag(power_mw))[:, strain.sites] / load
    found = []
    for i in _independent(patterns, values):
        # At the mean the same mode has a slightly different shape, unless the grid is symmetric.
        overlap = np.abs(patterns[i] @ mean_modes[0])
        at_mean = mean_modes[0][:, overlap.argmax()] if overlap.max() > 0.9 else patterns[i]
        slope = np.zeros(p.shape[1])
        slope[grid.live] = study.limit * (mean_response[0] @ at_mean) ** 2
        found.append(Mode(float(values[i]), p[i], at_site @ patterns[i] ** 2, slope))
    return found


def _own_modes(
    study: Study, strain: OwnStrain, online: np.ndarray, power_mw: np.ndarray, is_zero: bool
) -> list[Mode]:
    """A unit takes part by the share of the index's fall that more of its output would cause.

    If the index's limit `is_zero`, a mode's size is what the uncertainty takes off it.
    """
    index, radius = true_index(study), safety_factor(study)
    scores = radius * strain.rays() if strain.size else np.zeros((1, 0))
    scores = scores[np.argsort(-strain(scores), kind="stable")[:_OWN_STARTS]]
    for _ in range(_STEPS):
        scores = radius * unit(unit(scores) + 2 * unit(strain.linearised(scores)[1]))
    p = strain.parameters(scores)
    values, found = strain.index(p), []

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
