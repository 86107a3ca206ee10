"""Send tasks to Dask's workers, and notice when one is absent, paused or lost."""

import asyncio
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from distributed import KilledWorker, SchedulerPlugin

from bssmf._blocks.worker_share import WorkerLost
from bssmf._common.warning import warn

_RESTART_SECONDS = 10  # to wait for a lost worker to come back
_PAUSED_SECONDS = 60  # after which a worker that is short of memory is given up
_TIMEOUTS = TimeoutError, asyncio.TimeoutError  # They differ before Python 3.11.


class Pinned(NamedTuple):
    """A future, and the worker that it is bound to."""

    future: Any
    worker: str


class KeepWorkers(SchedulerPlugin):
    """Keeps an adaptive cluster from retiring the workers at `addresses`, or any if that is None.

    To Dask they look idle between two calls, and a share cannot be moved to another worker.
    """

    def __init__(self, client_id: str, addresses: set[str] | None) -> None:
        self.name = f"bssmf-{uuid.uuid4().hex}"
        self._client_id, self._addresses = client_id, addresses

    def valid_workers_downscaling(self, scheduler: Any, workers: list[Any]) -> list[Any]:
        if self._addresses is None:
            return []
        return [worker for worker in workers if worker.address not in self._addresses]

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client_id:  # It ended in mid-fit, and cannot let the workers go itself.
            scheduler.remove_plugin(self.name)


class Workers:
    """The workers of a client. Losing one that is `needed` raises `WorkerLost`."""

    def __init__(self, client: Any) -> None:
        wait_for_a_worker(client)
        self._client, self._count = client, len(client.nthreads())
        self._direct = _reaches_workers(client)
        self._plugins: list[str] = []
        self.needed: set[str] = set()

    def keep(self, addresses: set[str] | None = None) -> None:
        """Keep these workers, or else all, from being retired, in place of those kept so far."""
        plugin = KeepWorkers(self._client.id, addresses)
        self._client.register_plugin(plugin, name=plugin.name)
        self.let_go()
        self._plugins.append(plugin.name)

    def let_go(self) -> None:
        while self._plugins and is_open(self._client):
            with suppress(OSError):  # The scheduler is gone, and the plugin with it.
                self._client.unregister_scheduler_plugin(self._plugins.pop())

    def threads(self) -> list[str]:
        """Return each worker's address, once for each of its threads."""
        workers = sorted(self._client.nthreads().items())
        return [worker for worker, count in workers for _ in range(count)]

    def wait_for_restarts(self) -> None:
        with suppress(*_TIMEOUTS):
            self._client.wait_for_workers(self._count, _RESTART_SECONDS)

    def submit(self, worker: str, function: Any, *arguments: Any, **options: Any) -> Pinned:
        future = self._client.submit(function, *arguments, workers=[worker], pure=False, **options)
        return Pinned(future, worker)

    def fetch(self, tasks: list[Pinned]) -> list[Any]:
        """Return the results. A task waits for ever for a worker that is gone, so keep looking."""
        futures = [task.future for task in tasks]
        pool, running = ThreadPoolExecutor(1), time.monotonic()
        fetching = pool.submit(self._client.gather, futures, direct=self._direct)
        pool.shutdown(wait=False)  # It may go on calling a dead worker for a while.
        with self.noticing_losses():
            try:
                while wait([fetching], timeout=0.5).not_done:
                    if not self._any_paused():
                        running = time.monotonic()
                    elif time.monotonic() > running + _PAUSED_SECONDS:
                        raise MemoryError(
                            "A worker has paused for lack of memory, and its share of X cannot be "
                            "spilled. Add workers, raise their memory limit, or use float32."
                        )
            except BaseException:
                if is_open(self._client):
                    self._client.cancel(futures)
                raise
            return fetching.result()

    def _any_paused(self) -> bool:
        """Raise `WorkerLost` if a needed worker is gone, and else say whether any has paused."""
        workers = worker_info(self._client) if is_open(self._client) else {}
        if self.needed - workers.keys():
            raise WorkerLost
        return any(workers[worker]["status"] == "paused" for worker in self.needed)

    @contextmanager
    def noticing_losses(self) -> Iterator[None]:
        try:
            yield
        except (OSError, LookupError, RuntimeError, CancelledError, KilledWorker):
            time.sleep(1)  # The scheduler may not have heard yet.
            self._any_paused()
            raise


def is_open(client: Any) -> bool:
    return bool(client.status == "running")


@contextmanager
def explaining_a_closed_client(client: Any) -> Iterator[None]:
    """What Dask raises then depends on the moment, and seldom names the cause."""
    try:
        yield
    except Exception as error:
        if is_open(client):
            raise
        raise ConnectionError(
            "The Dask client was closed, or lost its scheduler, during the fit. Keep the client "
            "and its cluster open until the fit returns. Pass checkpoint= to keep the work so far."
        ) from error


def worker_info(client: Any) -> dict[str, Any]:
    return dict(client.scheduler_info(n_workers=-1)["workers"])


def _reaches_workers(client: Any) -> bool:
    """Say whether sums can come straight from the workers, and not by way of the scheduler."""
    if client.direct_to_workers is not None:
        return bool(client.direct_to_workers)
    try:
        for worker in client.nthreads():
            client.sync(client.rpc(worker).identity, callback_timeout=2)
    except (OSError, *_TIMEOUTS):  # A firewall is in the way.
        return False
    return True


def wait_for_a_worker(client: Any) -> None:
    """Wait as long as it takes, as Dask does: workers may be in a queue. But say so."""
    if not client.nthreads():
        task = client.submit(int, pure=False)  # It makes an adaptive cluster start a worker.
        try:
            task.result(_RESTART_SECONDS)
        except _TIMEOUTS:
            warn(
                f"The cluster has no worker, so the fit is waiting. Start one with: dask worker "
                f"{client.scheduler.address}",
            )
            task.result()
