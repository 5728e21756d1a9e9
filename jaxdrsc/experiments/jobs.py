"""Work on Dask whose results are kept as they come, so that a later call can resume."""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from jaxdrsc import __version__
from jaxdrsc.experiments.clusters import dask_client
from jaxdrsc.results.files import claimed, json_bytes, read_json, write_together
from jaxdrsc.runtime.memory import release_memory
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.settings import FORMAT

Result = dict[str, Any]
Task = Callable[[], Result]
# Dask holds several copies of each task's study, so only so many wait beyond those that run.
_SPARE_TASKS = 32


def job_key(*parts: Any) -> str:
    """The parts are everything that a result depends on."""
    return hashlib.sha256(repr((__version__, *parts)).encode()).hexdigest()[:32]


class Jobs:
    """A task that fails has only the key `error` in its result, and is not kept."""

    def __init__(
        self, store: Path | None, connect: Callable[[int], Any], at_once: int | None
    ) -> None:
        self._store, self._connect, self._client, self._at_once = store, connect, None, at_once

    def run(
        self,
        tasks: Mapping[str, Task],
        report: Callable[[int, int], None],
        needs: Collection[str] = (),
    ) -> dict[str, Result]:
        """`report` is told how many are done of those to do. A kept result has all it `needs`."""
        results = {key: kept for key in tasks if (kept := self._kept(key, needs))}
        if not (waiting := [key for key in tasks if key not in results]):
            return results
        from distributed import as_completed  # slow to import

        self._client = client = self._client or self._connect(len(waiting))
        futures: dict[Any, str] = {}
        unsent, finished = iter(waiting), as_completed(loop=client.loop)

        def send(count: int | None) -> None:
            for key in islice(unsent, count):
                future = client.submit(_guarded, tasks[key], pure=False)
                futures[future] = key
                finished.add(future)

        send(self._at_once)
        report(0, len(waiting))
        for done, future in enumerate(finished, 1):
            key = futures.pop(future)
            send(1)
            results[key] = result = _result(future)
            if self._store and "error" not in result:
                content = json_bytes({"format": FORMAT, "result": result})
                write_together(self._store, {f"{key}.json": content})
            report(done, len(waiting))
        return results

    def on_each_worker(self, function: Callable[[], None]) -> None:
        if self._client:
            self._client.run(function, on_error="ignore")

    def _kept(self, key: str, needs: Collection[str]) -> Result | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if self._store:
                result = read_json(self._store / f"{key}.json")["result"]
                return result if isinstance(result, dict) and result.keys() >= set(needs) else None
        return None


@contextmanager
def started_jobs(
    out: str | os.PathLike[str] | None,
    scheduler: str | None,
    workers: int,
    device: str | None,
    is_one_batch: bool = False,
) -> Iterator[Jobs]:
    """The cluster starts with the first task. For one batch it has no more workers than tasks."""
    store = None if out is None else Path(out, "points")
    with claimed(store):
        pass  # A folder that cannot be written is refused before the work.
    with ExitStack() as stack:

        def connect(tasks: int) -> Any:
            count = min(workers, tasks) if is_one_batch else workers
            return stack.enter_context(dask_client(scheduler, count, device))

        # A cluster that exists may grow with its queue, so it gets all tasks at once.
        yield Jobs(store, connect, None if scheduler else max(workers, 1) + _SPARE_TASKS)


def _guarded(task: Task) -> Result:
    try:
        return task()
    except StudyError as error:
        return {"error": str(error)}
    finally:
        release_memory()


def _result(future: Any) -> Result:
    try:
        return future.result()
    except Exception as error:  # whatever befell one task or its worker, the others go on
        return {"error": f"{type(error).__name__}: {error}"}
