"""The cases by name."""

from collections.abc import Iterable

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.exact import ExactCase, JointCase
from jaxdrsc.cases.fitted.case import FittedCase, LearnedCase, MarginCase, RobustCase
from jaxdrsc.study import defaults
from jaxdrsc.study.errors import StudyError, expected
from jaxdrsc.study.model import Study

_EXACT_NOMINAL = ExactCase("exact-nominal", "true index at the mean parameters")
_EXACT = ExactCase("exact", "true index over the ellipsoid of parameters", robust=True)
_CASES = (
    Case("none", "no stability constraint (Case I)"),
    FittedCase("nominal", "fitted index at the mean parameters (Case II)"),
    RobustCase("robust", "fitted index, robust (Case III)", robust=True),
    MarginCase("margin", "fitted index with a fixed margin"),
    LearnedCase("learned", "index fitted to robust lower bounds", robust=True),
    _EXACT_NOMINAL,
    _EXACT,
    JointCase(
        "exact-joint",
        "true index, with all weak modes together held to the confidence",
        robust=True,
    ),
)
CASES = {case.name: case for case in _CASES}


def chosen_cases(study: Study, given: str | Iterable[str] | None) -> list[Case]:
    """From a list of names or from text with commas. `all` is every case that applies."""
    if given is None:
        given = defaults.CASES if study.has_network else defaults.CASES_WITHOUT_NETWORK
    names = given.split(",") if isinstance(given, str) else given
    words = [word.strip().lower() for word in names]
    if words == ["all"]:
        return [case for case in _CASES if applies(case, study)]
    for name in words or [""]:
        if name not in CASES:
            raise StudyError(f"case '{name}' is unknown; {expected(name, CASES)}")
        CASES[name].require(study)
    return [CASES[name] for name in dict.fromkeys(words)]


def applies(case: Case, study: Study) -> bool:
    try:
        case.require(study)
    except StudyError:
        return False
    return True


def exact_twin(case: Case, study: Study) -> Case:
    """The case that aims at the same radius with the true index, if there is one."""
    if not (case.holds_index and study.is_coupled):
        return case
    return _EXACT if case.robust else _EXACT_NOMINAL
