"""Printing. Nothing printed is read as markup, and control characters are spelt out."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from threading import Event, Thread

from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxdrsc.inputs.text import printable

_QUIET_S = 3.5


def say(text: str, style: str = "", *, error: bool = False) -> None:
    Console(stderr=error, soft_wrap=True).print(_text(text, style, error))


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table, console = Table(box=None, pad_edge=False, header_style="bold"), Console()
    for position, name in enumerate(header):
        table.add_column(_text(name), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(_text(cell, "bold red" if cell == "NO" else "") for cell in row))
    if not console.is_terminal:
        console.width = 10_000  # a file or a pipe gets whole lines
    console.print(table)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal. Elsewhere a line for each new step, and one every few seconds."""
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status("starting") as status:
            yield lambda text: status.update(_text(text, error=True))
        return
    log, done = _Log(), Event()
    ticker = Thread(target=log.repeat_until, args=(done,), daemon=True)
    ticker.start()
    try:
        yield log.step
    finally:
        done.set()
        ticker.join()


class _Log:
    def __init__(self) -> None:
        self._began = self._last = time.monotonic()
        self._latest, self._shown = "starting", dict[str, float]()

    def step(self, text: str) -> None:
        self._latest, step = text, "".join(filter(str.isalpha, text))
        if time.monotonic() - self._shown.get(step, -math.inf) >= _QUIET_S:
            self._shown[step] = self._last = time.monotonic()
            say(text, error=True)

    def repeat_until(self, done: Event) -> None:
        while not done.wait(self._last + _QUIET_S - time.monotonic()):
            if (now := time.monotonic()) - self._last >= _QUIET_S:
                self._last = now
                say(f"{self._latest} ({now - self._began:.0f} s into the run)", error=True)


def _text(text: str, style: str = "", error: bool = False) -> Text:
    encoding = getattr(sys.stderr if error else sys.stdout, "encoding", None) or "utf-8"
    return Text(printable(text).encode(encoding, "backslashreplace").decode(encoding), style)
