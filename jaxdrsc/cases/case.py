"""What a case is: one way to hold the stability limit. By itself this is the case `none`."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxdrsc.cases.terms import Terms
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study


@dataclass(frozen=True)
class Case:
    """A `robust` case promises the confidence."""

    name: str
    title: str
    robust: bool = False

    holds_index: ClassVar[bool] = False
    # Whether solving again under other uncertainty shows what a measurement would save.
    values_measurements: ClassVar[bool] = False

    def require(self, study: Study) -> None:
        """Refuse a study that this case cannot solve."""

    def radius(self, study: Study) -> float:
        """The Mahalanobis distance within which the true index should hold."""
        return safety_factor(study) if self.robust else 0.0

    def radii(self, terms: Terms) -> np.ndarray:
        """The radius of each hour of the profiles."""
        own = np.full(len(terms.study.profiles.demand_mw), self.radius(terms.study))
        return own if terms.radii is None else terms.radii

    def first_terms(self, study: Study, progress: Progress = silent) -> Terms:
        return Terms(study)

    def constraint(self, study: Study, terms: Terms) -> Stability:
        return Stability()

    def terms_under(self, variant: Study, terms: Terms) -> Terms:
        """For a variant of the study that has other uncertainty, another limit or other gains."""
        return replace(terms, study=variant)
