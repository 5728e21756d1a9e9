"""The regression's data and features, for users who fit or schedule in their own way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdrsc.stability.indices import equivalent_output
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.features import _factors
from jaxdrsc.surrogate.fitting import fit_surrogate


@dataclass(frozen=True, eq=False)
class TrainingPoints:
    """A row for each point: the sources' statuses, the gfl units' output and the true index."""

    online: np.ndarray
    power_mw: np.ndarray
    labels: np.ndarray

    @property
    def connected_mw(self) -> np.ndarray:
        """Each point has just the capacity connected that gives its output."""
        return self.power_mw


def training_set(study: Study) -> TrainingPoints:
    """The points of the study's one fit, with the index at the mean parameters as labels."""
    surrogate = fit_surrogate(study)
    training = surrogate.training
    return TrainingPoints(
        np.tile(training.online, (len(training.wind), 1)),
        training.wind.reshape(training.size, -1) @ study.needs.capacity_mw,
        np.array(surrogate.labels).ravel(),
    )


def feature_map(study: Study) -> Callable[..., Array]:
    """The JAX function (online, power_mw) -> X, in the order of K. Leading axes are kept."""
    first, second, group = _factors(fit_surrogate(study).features)
    shares = group_shares(study)

    def features(online: Any, power_mw: Any, connected_mw: Any = None) -> Array:
        online = _rows(study, "online", online, len(study.sources))
        power_mw = _rows(study, "power_mw", power_mw, len(study.farms))
        if connected_mw is not None:
            connected_mw = _rows(study, "connected_mw", connected_mw, len(study.farms))
        wind = equivalent_output(study, power_mw, connected_mw) @ shares
        statuses, winds = (jnp.insert(a, a.shape[-1], 1.0, axis=-1) for a in (online, wind))
        return statuses[..., first] * statuses[..., second] * winds[..., group]

    return features


def group_shares(study: Study) -> np.ndarray:
    """Farms by groups: `power_mw @ shares` is w, each group's output over its capacity."""
    capacity = study.needs.capacity_mw
    return (capacity > 0).T / np.maximum(capacity.sum(axis=1), 1e-300)


def _rows(study: Study, name: str, values: Any, size: int) -> Array:
    array = jnp.asarray(values, dtype=float)
    if array.shape[-1:] != (size,):
        raise StudyError(
            f"{name} has shape {array.shape}; {study.name} needs a last axis of {size}"
        )
    return array
