"""Work that holds Python's lock, as Ipopt does, on several cores."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
# An idle worker ends after so many seconds, and gives its memory back.
_IDLE_S = 60
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")


def map_processes(function: Callable[[Any], T], items: Sequence[Any], workers: int) -> list[T]:
    """The results in order. Unlike Python's own workers, loky's do not run a user's script again.

    A sweep's worker may start no process, and has only its own core anyway.
    """
    if min(workers, len(items)) < 2 or multiprocessing.current_process().daemon:
        return [function(item) for item in items]
    from loky import get_reusable_executor

    deaf = signal.SIGINT, signal.SIG_IGN  # Ctrl-C is this process's to answer
    pool = get_reusable_executor(
        workers, timeout=_IDLE_S, initializer=signal.signal, initargs=deaf, env=_ONE_THREAD
    )
    try:
        return list(pool.map(function, items))
    except BaseException:
        pool.shutdown(wait=False, kill_workers=True)
        raise
