"""A piece of the surrogate: the paper's regression around one operating point, its anchor.

An index is the least of several modes, and one linear fit must stay below them all. A piece
describes one of them, and a schedule must meet every piece.
"""

import numpy as np

from jaxdrsc.stability.indices import TrueIndex
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.features import Feature
from jaxdrsc.surrogate.fitting import Labelling, Surrogate, fit_points
from jaxdrsc.surrogate.forms import Form
from jaxdrsc.surrogate.training import TrainingSet

# Each w moves by this share of the largest.
_WIND_STEP = 0.02


def fit_piece(
    study: Study,
    features: tuple[Feature, ...],
    training: TrainingSet,
    index: TrueIndex,
    labelling: Labelling,
) -> Surrogate:
    """The pieces of one study all have one shape, so JAX compiles once."""

    def form(g: np.ndarray) -> Form:
        """The smooth form, with a band so wide that each of these few points counts."""
        nu = 4 * float(np.abs(g - study.limit).max()) or 1.0
        return Form(study.limit, nu, 1000 * nu, 1 / nu)

    return fit_points(study, features, training, {}, labelling, form, index)


def neighbours(features: tuple[Feature, ...], online: np.ndarray, wind: np.ndarray) -> TrainingSet:
    """The anchor, each group's w a little up and down, and each status term switched."""
    step = _WIND_STEP * (wind.max() or 1.0) * np.eye(len(wind))
    winds = np.vstack([wind, wind + step, (wind - step).clip(0)])
    terms = [list(feature.sources) for feature in features if feature.sources]
    statuses = np.tile(online, (len(terms), 1))
    for row, sources in zip(statuses, terms, strict=True):
        row[sources] = row[sources] <= 0.5
    return TrainingSet(
        np.vstack([np.tile(online, (len(winds), 1)), statuses]),
        np.vstack([winds, np.tile(wind, (len(statuses), 1))])[None],
    )
