"""Let Ctrl-C through while a solver or a compiled program holds its thread in native code."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from threading import Thread, current_thread, main_thread
from typing import TypeVar

from jaxdrsc.runtime.deadlines import countdown

_GRACE_S, _POLL_S = 1.0, 0.05


def run_interruptibly(
    solve: Callable[[], object], cancel: Callable[[], object], stop: Callable[[], bool]
) -> None:
    """The solver is also cancelled once `stop` says so.

    A solver that has not started yet forgets a cancellation, so it is repeated.
    """
    done: Future[object] = Future()

    def work() -> None:
        try:
            done.set_result(solve())
        except BaseException as error:
            done.set_exception(error)

    def cancel_within(seconds_left: Callable[[], float]) -> None:
        while not done.done() and seconds_left() > 0:
            cancel()
            wait([done], timeout=_POLL_S)

    Thread(target=work, daemon=True).start()
    try:
        while not done.done() and not stop():
            wait([done], timeout=_POLL_S)
        cancel_within(countdown(math.inf))
    except KeyboardInterrupt:
        cancel_within(countdown(_GRACE_S))
        raise
    done.result()


T = TypeVar("T")


def while_reporting(work: Callable[[], T], progress: Callable[[str], None], text: str) -> T:
    """JAX cannot be stopped halfway, so on Ctrl-C the work is left behind on its own thread."""
    began, results, shown = time.monotonic(), [], set()

    def report() -> bool:
        if (seconds := int(time.monotonic() - began)) not in shown:
            shown.add(seconds)
            progress(f"{text}, {seconds} s so far" if seconds else text)
        return False

    run_interruptibly(lambda: results.append(work()), lambda: None, report)
    return results[0]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For a short step that must not stop halfway. A Ctrl-C takes effect once it is over."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if handler is None or current_thread() is not main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)
