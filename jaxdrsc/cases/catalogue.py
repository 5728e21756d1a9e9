"""The cases: each is a way to turn a study into a stability constraint."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.scheduling.model.surrogate import SurrogateConstraint
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.fitting import Surrogate, fit_surrogate
from jaxdrsc.uncertainty.ambiguity import safety_factor
from jaxdrsc.uncertainty.learned import learn_robustly
from jaxdrsc.uncertainty.propagation import propagate

known_moments = lru_cache(maxsize=4)(propagate)


@dataclass(frozen=True)
class Case:
    """`constraint` takes the study and what `fit` gave. A `robust` case promises the confidence."""

    title: str
    constraint: Callable[[Study, Any], Stability]
    fit: Callable[[Study], Surrogate] | None = None
    robust: bool = False
    gscr_only: bool = False


def _linear(study: Study, surrogate: Surrogate) -> Stability:
    return SurrogateConstraint(surrogate.features, surrogate.coefficients, study.limit)


def _with_margin(study: Study, surrogate: Surrogate) -> Stability:
    limit = study.limit + abs(study.limit) * (study.settings.stability.margin or 0.0)
    return SurrogateConstraint(surrogate.features, surrogate.coefficients, limit)


def _cone(study: Study, surrogate: Surrogate) -> Stability:
    moments = known_moments(surrogate)
    spread = safety_factor(study) * moments.factor
    return SurrogateConstraint(surrogate.features, moments.mean, study.limit, spread)


CASES = {
    "none": Case("no stability constraint (Case I)", lambda *_: Stability()),
    "nominal": Case("fitted index at the mean parameters (Case II)", _linear, fit_surrogate),
    "robust": Case("fitted index, robust (Case III)", _cone, fit_surrogate, robust=True),
    "margin": Case("fitted index with a fixed margin", _with_margin, fit_surrogate),
    "learned": Case(
        "index fitted to robust lower bounds",
        _linear,
        lambda study: learn_robustly(fit_surrogate(study)),
        robust=True,
    ),
    "exact-nominal": Case(
        "true gSCR at the mean parameters",
        lambda study, _: ExactConstraint(study, 0.0),
        gscr_only=True,
    ),
    "exact": Case(
        "true gSCR over the ellipsoid of parameters",
        lambda study, _: ExactConstraint(study, safety_factor(study)),
        robust=True,
        gscr_only=True,
    ),
}


def case_names(study: Study, given: str | Iterable[str]) -> list[str]:
    """Checked names, from a list or from text with commas. `all` is every case that applies."""
    usable = [name for name, case in CASES.items() if study.is_gscr or not case.gscr_only]
    words = [
        word.strip().lower() for word in (given.split(",") if isinstance(given, str) else given)
    ]
    names = list(dict.fromkeys(usable if words == ["all"] else words or [""]))
    for name in names:
        if name not in CASES:
            raise StudyError(f"case '{name}' is unknown; {expected(name, CASES)}")
        if name not in usable:
            raise StudyError(f"case '{name}' holds for gSCR only, not for {study.index_name}")
    if "margin" in names and study.limit == 0:
        raise StudyError("case 'margin' is a fraction of stability.limit, which is 0")
    return names
