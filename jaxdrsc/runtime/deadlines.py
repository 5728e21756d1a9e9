"""Time that is left."""

import time
from collections.abc import Callable


def countdown(seconds: float) -> Callable[[], float]:
    """A function that gives how many of these seconds are left."""
    deadline = time.monotonic() + seconds
    return lambda: deadline - time.monotonic()
