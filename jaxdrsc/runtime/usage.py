"""Which solvers ran, how often, and for how long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Lock
from typing import Any

# For each solver, its `calls` and its `seconds`. Those on two cores at once add up.
Usage = dict[str, dict[str, float]]
_CURRENT: ContextVar[Usage | None] = ContextVar("usage", default=None)
_LOCK = Lock()


@contextmanager
def recorded() -> Iterator[Usage]:
    usage: Usage = {}
    token = _CURRENT.set(usage)
    try:
        yield usage
    finally:
        _CURRENT.reset(token)


@contextmanager
def counted(solver: str) -> Iterator[None]:
    """Around one call of a solver, or as a decorator of the function that makes it."""
    began = time.monotonic()
    try:
        yield
    finally:
        add_usage({solver: {"calls": 1, "seconds": time.monotonic() - began}})


def add_usage(more: Usage) -> None:
    """Count calls that were recorded apart, as in another process."""
    if (usage := _CURRENT.get()) is not None:
        with _LOCK:
            for solver, added in more.items():
                entry = usage.setdefault(solver, {"calls": 0, "seconds": 0.0})
                entry["calls"] += added["calls"]
                entry["seconds"] += added["seconds"]


def still_recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one call in another thread, which would otherwise count for nobody."""
    return partial(copy_context().run, function)
