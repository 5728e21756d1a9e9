"""A user's own uncertain parameters, which follow the reactances in p."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdrsc.study.errors import Problems, StudyError


class OwnParameter(NamedTuple):
    name: str
    mean: float
    std: float


def parse_parameters(given: Any) -> tuple[OwnParameter, ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise StudyError('parameters maps each name to (mean, std), as in {"kp": (20, 2)}')
    parameters, problems = [], Problems()
    for name, pair in given.items():
        with problems.gather():
            parameters.append(_parameter(name, pair))
    problems.raise_any()
    return tuple(parameters)


def _parameter(name: Any, pair: Any) -> OwnParameter:
    if not isinstance(name, str) or not name.strip():
        raise StudyError(f"parameters: the name {name!r} must be some text")
    try:
        mean, std = map(float, [] if isinstance(pair, str | Mapping | set) else pair)
    except (TypeError, ValueError):
        raise StudyError(f"parameters: {name} = {pair!r} must be a pair (mean, std)") from None
    if not (math.isfinite(mean) and 0 <= std < math.inf):
        raise StudyError(
            f"parameters: {name} = ({mean:g}, {std:g}) needs a finite mean, and a finite "
            "standard deviation that is not negative"
        )
    return OwnParameter(name, mean, std)
