"""Sizes past which input is refused before any long work starts."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from jaxdrsc.study.errors import StudyError

FILE_BYTES = 200_000_000
BUSES = 200_000
UNITS = 20_000
HOURS = 17_568
TABLE_ROWS = 2_000_000
TRAINING_POINTS = 2_000_000
FEATURES = 3_000
PARAMETERS = 5_000
SCENARIOS = 250
NODES = 20_000
DRAWS = 10_000_000
SWEEP_POINTS = 10_000
# Python copies and prints nested values by recursion, which fails some hundreds of levels down.
NESTING = 50


def require_at_most(count: int, limit: int, what: str, advice: str = "") -> None:
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else "over 10^15"
        raise StudyError(f"{what}: {shown} is past the limit of {limit:,}. {advice}".strip())


def parse_nested(parse: Callable[[Any], Any], text: str | bytes) -> Any:
    """The value of TOML or JSON text. Like a parser, it raises ValueError for what it refuses."""
    with suppress(RecursionError):
        level = [value := parse(text)]
        for _ in range(NESTING):
            lists = [part for part in level if isinstance(part, list)]
            lists += [[*part.values()] for part in level if isinstance(part, dict)]
            level = [item for part in lists for item in part]
        if not level:
            return value
    raise ValueError(f"its lists or tables are nested more than {NESTING} deep")
