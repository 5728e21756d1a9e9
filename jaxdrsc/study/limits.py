"""Sizes past which input is refused before any long work starts."""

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


def require_at_most(count: int, limit: int, what: str, advice: str = "") -> None:
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else "over 10^15"
        raise StudyError(f"{what}: {shown} is past the limit of {limit:,}. {advice}".strip())
