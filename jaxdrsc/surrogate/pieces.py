"""A piece of the surrogate: the paper's regression around one point of the boundary.

An index is the least of several modes, and one linear fit must stay below them all. A piece
describes only the mode that is critical at its anchor, and a schedule must meet every piece.
"""

import numpy as np

from jaxdrsc.stability.indices import TrueIndex, true_index
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.features import piece_features
from jaxdrsc.surrogate.fitting import Labelling, Surrogate, fit_points, true_labels
from jaxdrsc.surrogate.forms import Form
from jaxdrsc.surrogate.training import TrainingSet

_WIND_STEP = 0.02


class PieceFitter:
    """Fits the pieces of one study. They all have one shape, so JAX compiles once."""

    def __init__(self, study: Study, labelling: Labelling = true_labels) -> None:
        self.study, self.labelling, self.index = study, labelling, true_index(study)
        self.features = piece_features(study, self.index.grid)
        terms = [feature.sources for feature in self.features if feature.sources]
        # A whole switch often makes another mode critical, which the piece would then take for
        # its own. To a ratio a status of ½ is twice the reactance; a user's index gets 0 or 1.
        self._switches = np.zeros((len(terms), len(study.sources)))
        for row, sources in enumerate(terms):
            self._switches[row, list(sources)] = 0.5 if self.index.is_ratio else 1.0

    def fit(
        self, online: np.ndarray, wind: np.ndarray, index: TrueIndex | None = None
    ) -> Surrogate:
        """`index` stands in for the study's own, as after an outage."""
        training = self._neighbours(online, wind)
        return fit_points(
            self.study, self.features, training, {}, self.labelling, self._form, index or self.index
        )

    def _neighbours(self, online: np.ndarray, wind: np.ndarray) -> TrainingSet:
        """The anchor, each group's w a little up and down, and each status term switched."""
        step = _WIND_STEP * (wind.max() or 1.0) * np.eye(len(wind))
        winds = np.vstack([wind, wind + step, (wind - step).clip(0)])
        statuses = online + self._switches * np.where(online > 0.5, -1.0, 1.0)
        return TrainingSet(
            np.vstack([np.tile(online, (len(winds), 1)), statuses]),
            np.vstack([winds, np.tile(wind, (len(statuses), 1))])[None],
        )

    def _form(self, g: np.ndarray) -> Form:
        """The smooth form, with a band so wide that each of these few points counts."""
        limit = self.study.limit
        nu = 4 * float(np.abs(g - limit).max()) or 1.0
        return Form(limit, nu, 1000 * nu, 1 / nu)
