"""Let Ctrl-C through while a solver or a compiled program holds its thread in native code."""

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import TypeVar

_GRACE_S = 1.0


def run_interruptibly(
    solve: Callable[[], object], cancel: Callable[[], object], stop: Callable[[], bool]
) -> None:
    """The solver is also cancelled once `stop` says so."""
    done: Future[object] = Future()

    def work() -> None:
        try:
            done.set_result(solve())
        except BaseException as error:
            done.set_exception(error)

    Thread(target=work, daemon=True).start()
    try:
        while not done.done() and not stop():
            wait([done], timeout=0.05)
        if not done.done():
            cancel()
            wait([done])
    except KeyboardInterrupt:
        cancel()
        wait([done], timeout=_GRACE_S)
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
