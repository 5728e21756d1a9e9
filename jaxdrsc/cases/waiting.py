"""Long work in compiled code, with a sign of life and a prompt answer to Ctrl-C."""

import time
from collections.abc import Callable
from typing import TypeVar

from jaxdrsc.scheduling.search.solvers.interrupts import run_interruptibly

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
