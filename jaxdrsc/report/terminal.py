"""Printing. Nothing printed is read as markup, and control characters are spelt out."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxdrsc.inputs.text import printable

_QUIET_S = 5.0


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
    """A spinner on a terminal. Elsewhere a line for each new step, or every few seconds."""
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status("starting") as status:
            yield lambda text: status.update(_text(text, error=True))
        return
    shown: dict[str, float] = {}

    def line(text: str) -> None:
        step = "".join(filter(str.isalpha, text))
        if time.monotonic() - shown.get(step, -_QUIET_S) >= _QUIET_S:
            shown[step] = time.monotonic()
            say(text, error=True)

    yield line


def _text(text: str, style: str = "", error: bool = False) -> Text:
    encoding = getattr(sys.stderr if error else sys.stdout, "encoding", None) or "utf-8"
    return Text(printable(text).encode(encoding, "backslashreplace").decode(encoding), style)
