"""Hand freed memory back to the system, so that a long-lived worker does not grow."""

import ctypes
import gc
import sys
import time

# A collection takes a tenth of a second, which is too long to follow each of many short tasks.
_EVERY_S = 10.0
_last = time.monotonic()


def release_memory() -> None:
    """A finished search leaves reference cycles, and glibc keeps the gaps in its heaps."""
    global _last
    if time.monotonic() - _last < _EVERY_S:
        return
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    _last = time.monotonic()
