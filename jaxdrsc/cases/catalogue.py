"""The cases: each is a way to turn a study into a stability constraint."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import Cone, SurrogateConstraint
from jaxdrsc.study import defaults
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Labelling, Surrogate, fit_surrogate, true_labels
from jaxdrsc.uncertainty.ambiguity import safety_factor
from jaxdrsc.uncertainty.learned import robust_labels
from jaxdrsc.uncertainty.propagation import propagate

known_moments = lru_cache(maxsize=4)(propagate)


@dataclass(frozen=True)
class Case:
    """A `robust` case promises the confidence. By itself this is the case `none`."""

    title: str
    robust: bool = False

    def constraint(self, study: Study, pieces: Sequence[Surrogate] = ()) -> Stability:
        return Stability()

    def radius(self, study: Study) -> float:
        """The Mahalanobis distance within which the true index should hold."""
        return safety_factor(study) if self.robust else 0.0


@dataclass(frozen=True)
class ExactCase(Case):
    """The true gSCR. A `joint` case widens each hour's radius until its modes together hold."""

    joint: bool = False

    def constraint(self, study: Study, pieces: Sequence[Surrogate] = ()) -> Stability:
        return ExactConstraint(study, self.radius(study))


def _linear(study: Study, surrogate: Surrogate) -> Cone:
    return Cone(surrogate.features, surrogate.coefficients, np.zeros((len(surrogate.features), 0)))


def _second_order(study: Study, surrogate: Surrogate) -> Cone:
    moments = known_moments(surrogate)
    return Cone(surrogate.features, moments.mean, safety_factor(study) * moments.factor)


def _raised_limit(study: Study) -> float:
    return study.limit + abs(study.limit) * (study.settings.stability.margin or 0.0)


@dataclass(frozen=True)
class FittedCase(Case):
    """A fit to the labels of `labelling`, whose `cone` must reach `limit`."""

    cone: Callable[[Study, Surrogate], Cone] = _linear
    labelling: Callable[[Study], Labelling] = lambda _: true_labels
    limit: Callable[[Study], float] = lambda study: study.limit

    def fit(self, study: Study) -> Surrogate:
        surrogate, labelling = fit_surrogate(study), self.labelling(study)
        return surrogate if labelling is true_labels else surrogate.relabelled(labelling)

    def constraint(self, study: Study, pieces: Sequence[Surrogate] = ()) -> Stability:
        if not pieces:
            return Stability()
        return SurrogateConstraint([self.cone(study, p) for p in pieces], self.limit(study))


CASES: dict[str, Case] = {
    "none": Case("no stability constraint (Case I)"),
    "nominal": FittedCase("fitted index at the mean parameters (Case II)"),
    "robust": FittedCase("fitted index, robust (Case III)", robust=True, cone=_second_order),
    "margin": FittedCase("fitted index with a fixed margin", limit=_raised_limit),
    "learned": FittedCase(
        "index fitted to robust lower bounds", robust=True, labelling=robust_labels
    ),
    "exact-nominal": ExactCase("true gSCR at the mean parameters"),
    "exact": ExactCase("true gSCR over the ellipsoid of parameters", robust=True),
    "exact-joint": ExactCase(
        "true gSCR, with all weak modes together held to the confidence", robust=True, joint=True
    ),
}


def case_names(study: Study, given: str | Iterable[str] | None) -> list[str]:
    """Checked names, from a list or from text with commas. `all` is every case that applies."""
    if given is None:
        given = defaults.CASES if study.has_network else defaults.CASES_WITHOUT_NETWORK
    usable = [
        name for name, case in CASES.items() if study.is_gscr or not isinstance(case, ExactCase)
    ]
    usable = usable if study.has_network else ["none"]
    words = [
        word.strip().lower() for word in (given.split(",") if isinstance(given, str) else given)
    ]
    names = list(dict.fromkeys(usable if words == ["all"] else words or [""]))
    for name in names:
        if name not in CASES:
            raise StudyError(f"case '{name}' is unknown; {expected(name, CASES)}")
        if name not in usable:
            study.require_network(f"case '{name}'")
            raise StudyError(f"case '{name}' holds for gSCR only, not for {study.index_name}")
    if "margin" in names and study.limit == 0:
        raise StudyError("case 'margin' is a fraction of stability.limit, which is 0")
    return names
