"""The training points that one round of refinement adds."""

import numpy as np

from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.surrogate.training import boundary_scale

_NEIGHBOURS = 1536
_BLOCK = 64
_FLIP = 0.15


def lessons(
    surrogate: Surrogate, online: np.ndarray, wind: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each rejected point, and the point on its ray of wind where the limit truly lies.

    A sampled training set has seen nothing like the solver's commitments, and closing one hole
    only moves the solver next door. So the crossings of random neighbours are added too.
    """
    study, sampled = surrogate.study, "samples" in surrogate.settings
    count = -(-(len(online) + _NEIGHBOURS * sampled) // _BLOCK) * _BLOCK  # few shapes to compile
    rows = np.arange(count) % len(online)
    nearby, rays = online[rows], (wind / wind.max(axis=1, keepdims=True).clip(1e-12))[rows]
    if sampled:
        rng = np.random.default_rng(
            [study.settings.surrogate.seed, surrogate.training.strict.sum()]
        )
        chance = np.where(nearby > 0, _FLIP, rng.uniform(0.02, _FLIP, (count, 1)))
        chance *= np.isin(np.arange(online.shape[1]), study.switchable)
        chance[: len(online)] = 0.0
        nearby = np.abs(nearby - (rng.random(nearby.shape) < chance))
    scale = boundary_scale(study, surrogate.problem.labeller.index, nearby, rays[None])[0]
    points = np.block([[online, wind], [nearby, scale.clip(0, 1)[:, None] * rays]])
    online, wind = np.split(np.unique(points.round(12), axis=0), [online.shape[1]], axis=1)
    return online, wind.clip(1e-6)
