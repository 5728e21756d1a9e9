"""The cases that hold a fitted index: what is fitted, and which cone must reach which limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.margins import MarginConstraint
from jaxdrsc.cases.fitted.refinement import judged_alone, uses_one_fit
from jaxdrsc.cases.terms import Piece, Terms
from jaxdrsc.runtime.interrupts import while_reporting
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import Cone, SurrogateConstraint
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.choice import RegressionError
from jaxdrsc.surrogate.fitting import Labelling, Surrogate, fit_points, fit_surrogate, true_labels
from jaxdrsc.surrogate.margin import Margin
from jaxdrsc.surrogate.probes import index_size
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

    def propagation(self, study: Study) -> str | None:
        """How it finds the moments of a margin, if it allows for uncertainty."""
        return None

    def labelling(self, study: Study, radius: float | None = None) -> Labelling:
        return true_labels

    def fit(self, study: Study) -> Surrogate:
        surrogate = fit_surrogate(study)
        return surrogate if self.fits_true_index else surrogate.relabelled(self.labelling(study))

    def cone(self, study: Study, surrogate: Surrogate) -> Cone:
        features = surrogate.features
        return Cone(features, surrogate.coefficients, np.zeros((len(features), 0)))

    def limit(self, study: Study) -> float:
        return study.limit

    def first_terms(self, study: Study, progress: Progress = silent) -> Terms:
        if not uses_one_fit(study):
            return Terms(study, pieces=())
        fit = while_reporting(partial(self.fit, study), progress, FITTING)
        while_reporting(partial(self.cone, study, fit), progress, MOMENTS)
        return Terms(study, fit=fit)

    def constraint(self, study: Study, terms: Terms) -> Stability:
        if terms.pieces is None:
            assert terms.fit is not None
            return self.held([self.cone(study, terms.fit)], study)
        if study.custom_index is None:
            return self.margins(study, float(self.radii(terms).max()))
        return self.held([piece.cone for piece in terms.pieces], study)

    def held(self, cones: list[Cone], study: Study) -> Stability:
        size = None if study.custom_index is None else index_size(study)
        return SurrogateConstraint(cones, self.limit(study), size) if cones else Stability()

    def margins(self, study: Study, radius: float) -> MarginConstraint:
        """For a built-in index. A security limit rises with this case's limit."""
        if (raised := self.limit(study) / study.limit) != 1:
            secure = study.settings.security.limit
            limits = {"stability.limit": study.limit, "security.limit": secure}
            study = study.with_settings({key: raised * old for key, old in limits.items() if old})
        return MarginConstraint(study, self, radius)

    def terms_under(self, variant: Study, terms: Terms) -> Terms:
        """A fit is made again with its own points and settings. A piece also keeps its shift."""
        if terms.pieces is None:
            assert terms.fit is not None
            return replace(terms, study=variant, fit=self._refitted(terms.fit, variant))
        if variant.custom_index is None:
            return replace(terms, study=variant)
        pieces = tuple(self._piece_under(piece, variant) for piece in terms.pieces)
        return replace(terms, study=variant, pieces=pieces)

    def _refitted(self, fit: Surrogate, study: Study) -> Surrogate:
        form, index = replace(fit.problem.form, limit=study.limit), fit.problem.labeller.index
        kept = index if isinstance(index, Margin) else None
        labelling = self.labelling(study)
        return fit_points(
            study, fit.features, fit.training, fit.settings, labelling, lambda _: form, kept
        )

    def _piece_under(self, piece: Piece, variant: Study) -> Piece:
        part, before = piece.part, piece.surrogate
        alone = judged_alone(variant, part, self.limit(variant)) if part else variant
        after, size = self._refitted(before, alone), part.size if part else 1.0
        old, new = (
            self.cone(before.study, self._refitted(before, before.study)),
            self.cone(alone, after),
        )
        cone = piece.cone.shifted((new.mean - old.mean) / size)._replace(spread=new.spread / size)
        return piece._replace(surrogate=after, cone=cone, moments=None)


@dataclass(frozen=True)
class RobustCase(FittedCase):
    uses_moments = values_measurements = True
    slopes = staticmethod(robust_slopes)

    def propagation(self, study: Study) -> str | None:
        return study.settings.uncertainty.propagation

    def cone(self, study: Study, surrogate: Surrogate) -> Cone:
        # Nobody reads the doubts about the moments under a supposed uncertainty.
        is_quick = study.supposed_uncertainty and study.settings.uncertainty.propagation == "taylor"
        moments = taylor_moments(surrogate, checked=False) if is_quick else known_moments(surrogate)
        if not (np.isfinite(moments.mean).all() and np.isfinite(moments.factor).all()):
            raise RegressionError(
                f"the index {study.index_name} has a derivative in p that is NaN or infinite at a "
                "training point; it must be twice differentiable there"
            )
        return Cone(surrogate.features, moments.mean, safety_factor(study) * moments.factor)


@dataclass(frozen=True)
class MarginCase(FittedCase):
    def unit(self, study: Study) -> float:
        """What `stability.margin` is a fraction of."""
        return abs(study.limit) or index_size(study)

    def limit(self, study: Study) -> float:
        if (margin := study.settings.stability.margin) is None:
            raise StudyError("the cone of the case margin needs stability.margin, or its schedule")
        return study.limit + self.unit(study) * margin


@dataclass(frozen=True)
class LearnedCase(FittedCase):
    fits_true_index = False
    slopes = staticmethod(learned_slopes)

    def propagation(self, study: Study) -> str | None:
        return "taylor"

    def labelling(self, study: Study, radius: float | None = None) -> Labelling:
        return robust_labels(study, self.radius(study) if radius is None else radius)


def uses_moments(case: Case) -> bool:
    return isinstance(case, FittedCase) and case.uses_moments
