"""Use a CPU's cores for separate small problems, rather than all of them for each one.

OpenBLAS spreads even a small factorisation over its threads, which then spin while they wait.
That is slower than one thread on an idle machine, and ten times slower on a busy one.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from threading import Lock, Thread
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

_MOST_THREADS = 16
# An hour of the largest grids takes a few hundred megabytes.
_FEW = 4
T = TypeVar("T")


def on_one_cpu() -> bool:
    """False on another device, and where JAX divides the CPU into several."""
    return jax.default_backend() == "cpu" and jax.local_device_count() == 1


def thread_count() -> int:
    if not on_one_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def map_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    """The function's results in order.

    The threads are daemons, unlike an executor's, so that Ctrl-C need not wait for them.
    """
    threads = max(min(threads, len(items)), 1)
    shares: list[Future[list[T]]] = [Future() for _ in range(threads)]

    def work(first: int) -> None:
        try:
            shares[first].set_result([function(item) for item in items[first::threads]])
        except Exception as error:
            shares[first].set_exception(error)

    with one_blas_thread():
        for first in range(1, threads):
            Thread(target=work, args=(first,), daemon=True).start()
        work(0)
        return [shares[i % threads].result()[i // threads] for i in range(len(items))]


def few_at_a_time(function: Callable[[Any], T], items: Iterable[Any], is_slow: bool) -> Iterator[T]:
    """As `map`, with a thread for each of the next few items if the work `is_slow`."""
    waiting, threads = iter(items), min(thread_count(), _FEW) if is_slow else 1
    while some := list(islice(waiting, threads)):
        yield from map_threads(function, some, threads) if is_slow else map(function, some)


class _SharedLimit:
    """The limit belongs to the process, so the first caller sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


one_blas_thread = _SharedLimit()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (jaxlib calls SciPy's LAPACK, which must be loaded to be found)

    return ThreadpoolController()
