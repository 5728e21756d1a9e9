"""Time that is left."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

# Once the search has stopped, its last dispatch and the prices may run on for this share of the
# time limit, and for at least this long. Without them there would be no schedule.
_GRACE_SHARE = 0.06
_LEAST_GRACE_S = 3.0


def countdown(seconds: float) -> Callable[[], float]:
    """A function that gives how many of these seconds are left."""
    deadline = time.monotonic() + seconds
    return lambda: deadline - time.monotonic()


@dataclass(frozen=True)
class Budget:
    """The one clock of a case. Each step takes a `part` of it, and no part outlasts the whole."""

    part_ends: float
    whole_ends: float
    grace_s: float

    @classmethod
    def of(cls, seconds: float) -> "Budget":
        ends = time.monotonic() + seconds
        return cls(ends, ends, max(_GRACE_SHARE * seconds, _LEAST_GRACE_S))

    def part(self, seconds: float) -> "Budget":
        return replace(self, part_ends=min(time.monotonic() + seconds, self.part_ends))

    def left(self) -> float:
        """The seconds that this part may still search."""
        return self.part_ends - time.monotonic()

    def left_to_dispatch(self) -> float:
        """A dispatch may use half of the grace, which leaves the other half for its prices."""
        return self.whole_ends + self.grace_s / 2 - time.monotonic()

    def left_to_finish(self) -> float:
        return self.whole_ends + self.grace_s - time.monotonic()
