"""Several indices as one, so that the fit, the schedule and the audit hold them all."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxdrsc.study.errors import StudyError, expected

BUILT_IN = {"gscr": "gSCR", "scr": "SCR"}


class Part(NamedTuple):
    """`rule` is a key of `BUILT_IN`, or an `OwnIndex`."""

    name: str
    rule: Any
    limit: float

    @property
    def size(self) -> float:
        return abs(self.limit) or 1.0

    def scaled(self, index: Any) -> Any:
        """1 at the limit. For a positive limit this is the index over its limit."""
        return 1 + (index - self.limit) / self.size

    def unscaled(self, value: Any) -> Any:
        return self.limit + (value - 1) * self.size


@dataclass(frozen=True)
class JointIndex:
    """The least of its parts' scaled values, which is 1 or more just when all meet their limits."""

    parts: tuple[Part, ...]
    name: str = "joint index"

    def program(self, *point: Any) -> str:
        rules = [p.rule if isinstance(p.rule, str) else p.rule.program(*point) for p in self.parts]
        return repr([(rule, part.limit) for rule, part in zip(rules, self.parts, strict=True)])

    @property
    def meaning(self) -> str:
        parts = " and ".join(f"{part.name} is at least {part.limit:g}" for part in self.parts)
        return f"the joint index is 1 or more just when {parts}"


def joint_index(limits: Any, own: Callable[[Callable[..., Any]], Any]) -> JointIndex:
    """`own` turns a user's function into an `OwnIndex`."""
    if not isinstance(limits, Mapping) or not limits:
        raise StudyError('with_indices maps each index to its limit, as in {"gscr": 2, decay: 4}')
    parts: list[Part] = []
    for index, limit in limits.items():
        rule = index.strip().lower() if isinstance(index, str) else own(index)
        if isinstance(rule, str) and rule not in BUILT_IN:
            raise StudyError(f"the index '{index}' is unknown; {expected(rule, BUILT_IN)}")
        name = BUILT_IN[rule] if isinstance(rule, str) else rule.name
        if name in [part.name for part in parts]:
            name = f"{name} {len(parts) + 1}"
        parts.append(Part(name, rule, _limit(name, limit, isinstance(rule, str))))
    return JointIndex(tuple(parts))


def _limit(name: str, given: Any, is_ratio: bool) -> float:
    try:
        limit = math.nan if isinstance(given, bool | str) else float(given)
    except (TypeError, ValueError):
        limit = math.nan
    if not math.isfinite(limit) or (is_ratio and limit <= 0):
        kind = "positive" if is_ratio else "finite"
        raise StudyError(f"the limit of {name} is {given!r}; it must be a {kind} number")
    return limit
