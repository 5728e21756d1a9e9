"""Let Ctrl-C through while a solver holds its thread in native code."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread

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
