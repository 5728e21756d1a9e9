"""A sweep refuses to vary a setting that would change none of its results."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxdrsc.cases.case import Case
from jaxdrsc.cases.fitted.case import FittedCase, MarginCase
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.idle import idle_settings
from jaxdrsc.study.model import Study
from jaxdrsc.study.settings import Settings

_NO_EFFECT = r"( = \S+)? has no effect(?! after)"


def require_effect(
    key: str, variants: Sequence[tuple[Mapping[str, Any], Study]], cases: Sequence[Case]
) -> None:
    """`variants` are the sweep's points, each with its study."""
    if len({repr(point[key]) for point, _ in variants}) > 1 and (
        why := _by_kind(key, cases) or _by_notes(key, [study for _, study in variants])
    ):
        raise StudyError(f"varying {key} would change nothing: {why}")


def _by_kind(key: str, cases: Sequence[Case]) -> str:
    if key.startswith("strength."):
        return "it serves only a run's advice; vary the units table, or use plan"
    if key == "stability.margin" and not any(isinstance(case, MarginCase) for case in cases):
        return "only the case margin uses it"
    is_of_fit = key.startswith("surrogate.") or key == "uncertainty.propagation"
    is_unused = is_of_fit and not any(isinstance(case, FittedCase) for case in cases)
    return "only the fitted cases use it" * is_unused


def _by_notes(key: str, studies: Sequence[Study]) -> str:
    """Every point that departs from the default must have a note that the setting is idle."""
    section, _, name = key.partition(".")
    if not hasattr(plain := getattr(Settings(), section, None), name):
        return ""
    pattern, note = rf"({re.escape(key)}|\[{section}\]){_NO_EFFECT}", ""
    for study in studies:
        is_moved = getattr(getattr(study.settings, section), name) != getattr(plain, name)
        if is_moved and not (
            note := next((one for one in idle_settings(study) if re.match(pattern, one)), "")
        ):
            break
    return note
