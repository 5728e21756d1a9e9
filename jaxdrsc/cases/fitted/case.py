"""The cases that hold a fitted index: what is fitted, and which cone must reach which limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.refinement import judged_alone, outgrows_pieces, uses_one_fit
from jaxdrsc.cases.terms import Piece, Terms
from jaxdrsc.runtime.interrupts import while_reporting
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import Cone, SurrogateConstraint
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Labelling, Surrogate, fit_surrogate, true_labels
from jaxdrsc.uncertainty.learned import robust_labels
from jaxdrsc.uncertainty.propagation import known_moments
from jaxdrsc.uncertainty.slopes import Inputs, learned_slopes, nominal_slopes, robust_slopes
from jaxdrsc.uncertainty.taylor import taylor_moments

FITTING, MOMENTS = "fitting the surrogate", "computing the moments of its coefficients"


@dataclass(frozen=True)
class FittedCase(Case):
    """By itself this is the case `nominal`."""

    holds_index = True
    uses_moments: ClassVar[bool] = False
    fits_true_index: ClassVar[bool] = True
    # The gradient of a weighted sum of its left side over rows of features.
    slopes: ClassVar[Callable[..., Inputs]] = staticmethod(nominal_slopes)

    def require(self, study: Study) -> None:
        study.require_network(f"case '{self.name}'")

    def labelling(self, study: Study) -> Labelling:
        return true_labels

    def fit(self, study: Study) -> Surrogate:
        surrogate = fit_surrogate(study)
        return surrogate if self.fits_true_index else surrogate.relabelled(self.labelling(study))

    def cone(self, study: Study, surrogate: Surrogate, checked: bool = True) -> Cone:
        """Unless `checked`, nobody will read the doubts about its moments."""
        features = surrogate.features
        return Cone(features, surrogate.coefficients, np.zeros((len(features), 0)))

    def limit(self, study: Study) -> float:
        return study.limit

    def first_terms(self, study: Study, progress: Progress = silent) -> Terms:
        if not uses_one_fit(study):
            return Terms(study, pieces=None if outgrows_pieces(study) else ())
        fit = while_reporting(partial(self.fit, study), progress, FITTING)
        while_reporting(partial(self.cone, study, fit), progress, MOMENTS)
        return Terms(study, fit=fit)

    def constraint(self, study: Study, terms: Terms) -> Stability:
        if terms.pieces is not None:
            cones = [piece.cone for piece in terms.pieces]
        elif terms.fit:
            cones = [self.cone(study, terms.fit)]
        else:
            return self._unfitted(study)
        return SurrogateConstraint(cones, self.limit(study)) if cones else Stability()

    def _unfitted(self, study: Study) -> Stability:
        """The true index at this case's limit and radius."""
        if (raised := self.limit(study) / study.limit) != 1:
            secure = study.settings.security.limit
            limits = {"stability.limit": study.limit, "security.limit": secure}
            study = study.with_settings({key: raised * old for key, old in limits.items() if old})
        return ExactConstraint(study, self.radius(study))

    def constraint_under(self, variant: Study, terms: Terms) -> Stability:
        if terms.pieces:
            cones = [self._cone_under(piece, variant) for piece in terms.pieces]
        elif terms.fit and terms.pieces is None:
            cones = [self.cone(variant, replace(terms.fit, study=variant), checked=False)]
        else:
            return self.constraint(variant, terms)
        return SurrogateConstraint(cones, self.limit(variant))

    def _cone_under(self, piece: Piece, variant: Study) -> Cone:
        """The mean stays. Taylor's J·L becomes J·L′ with no new derivatives, as L′ narrows L."""
        if piece.part:
            variant = judged_alone(variant, piece.part, self.limit(variant))
        if piece.moments is None or piece.moments.method != "taylor":
            spread = self.cone(variant, replace(piece.surrogate, study=variant)).spread
            return piece.cone._replace(spread=spread / (piece.part.size if piece.part else 1.0))
        factors = piece.surrogate.study.uncertainty.factor, variant.uncertainty.factor
        return piece.cone._replace(spread=piece.cone.spread @ np.linalg.lstsq(*factors)[0])


@dataclass(frozen=True)
class RobustCase(FittedCase):
    uses_moments = values_measurements = True
    slopes = staticmethod(robust_slopes)

    def cone(self, study: Study, surrogate: Surrogate, checked: bool = True) -> Cone:
        is_quick = not checked and study.settings.uncertainty.propagation == "taylor"
        moments = taylor_moments(surrogate, checked=False) if is_quick else known_moments(surrogate)
        return Cone(surrogate.features, moments.mean, safety_factor(study) * moments.factor)


@dataclass(frozen=True)
class MarginCase(FittedCase):
    def require(self, study: Study) -> None:
        super().require(study)
        if study.limit == 0:
            raise StudyError("case 'margin' is a fraction of stability.limit, which is 0")

    def limit(self, study: Study) -> float:
        if (margin := study.settings.stability.margin) is None:
            raise StudyError("the cone of the case margin needs stability.margin, or its schedule")
        return study.limit + abs(study.limit) * margin


@dataclass(frozen=True)
class LearnedCase(FittedCase):
    fits_true_index = False
    slopes = staticmethod(learned_slopes)

    def labelling(self, study: Study) -> Labelling:
        return robust_labels(study)


def uses_moments(case: Case) -> bool:
    return isinstance(case, FittedCase) and case.uses_moments
