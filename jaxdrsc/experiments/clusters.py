"""A Dask client: for a cluster that exists, or for one started here."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from uuid import uuid4

from jaxdrsc.runtime.devices import use_device
from jaxdrsc.study.errors import StudyError

_CONNECT_S = 20
# Dask has its workers hand back every freed array at once, and samples their stacks all the time.
# Both slow a solve, and so do its frequent checks on a worker. Memory goes back after each task.
_LOCAL = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def dask_client(scheduler: str | None, workers: int, device: str | None = None) -> Iterator[Any]:
    """With a `device`, each worker computes there, also one that starts or restarts later."""
    from distributed import WorkerPlugin  # slow to import

    class OnDevice(WorkerPlugin):
        name = f"jaxdrsc-{uuid4()}"

        def setup(self, worker: Any) -> None:
            use_device(str(device))

    with _connected(scheduler, workers) as client, ExitStack() as stack:
        if device is not None:
            # A cluster that exists outlives the client, and is left as it was found.
            stack.callback(client.unregister_worker_plugin, OnDevice.name)
            try:
                client.register_plugin(OnDevice())
            except ValueError as error:
                raise StudyError(str(error)) from None
        yield client


@contextmanager
def _connected(scheduler: str | None, workers: int) -> Iterator[Any]:
    """A local cluster listens on loopback only. One worker runs inside this process."""
    import dask
    from distributed import Client, LocalCluster  # slow to import

    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise StudyError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        with client:
            yield client
        return
    if workers < 1:
        raise StudyError(f"workers is {workers}; it must be 1 or more")
    with (
        dask.config.set(_LOCAL),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=workers > 1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
