"""Blocks on the workers of a Dask cluster.

Each worker thread has a share of the blocks. A share is an actor, so Dask neither moves nor spills
it, and frees it when the fit or its client ends. A call is one task for each share and a tree of
additions, and refers to no earlier call, so the graph never grows. The price is that Dask cannot
recompute a lost share: the work starts again instead, from a checkpoint if there is one.
"""

import asyncio
import math
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask import config, delayed
from dask.sizeof import sizeof
from distributed import KilledWorker

from bssmf._data.blocks import Blocks, Result, Survey
from bssmf._data.chunks import Chunks
from bssmf._data.resident import Lost, Resident, Sealed, add_shares, call_share
from bssmf._data.source import Source
from bssmf._data.sums import add_up
from bssmf_kernels.layout import Array

_FAN_IN = 4
_MOST_LOSSES = 10
_RESTART_SECONDS = 10  # to wait for a lost worker to come back
_PAUSED_SECONDS = 60  # after which a worker that is short of memory is given up
_BARE_WORKER = 300_000_000  # bytes
_LARGEST_INLINE = 1 << 18  # bytes of arguments that travel inside each task
_TIMEOUTS = TimeoutError, asyncio.TimeoutError  # They differ before Python 3.11.


class _Held(NamedTuple):
    """A future, and the worker that it is bound to."""

    future: Any
    worker: str


class ClusterBlocks(Blocks):
    def __init__(self, client: Any, source: Source) -> None:
        self._client, self._source, self._losses = client, source, 0
        self._found: Survey | None = None
        self._shares: dict[str, _Held] = {}
        wait_for_a_worker(client)
        self._n_workers, threads = len(client.nthreads()), len(self._threads())
        self._direct = _reaches_workers(client)
        X = _computed(client, source)
        runs = [slice(*ends) for ends in pairwise(X.edges(threads))]
        ends = np.linspace(0, len(runs), min(threads, len(runs)) + 1).astype(int)
        self._runs = [runs[first:last] for first, last in pairwise(ends)]
        self._place(X)
        del X
        try:
            survey = self.persevere(self._survey)._replace(entry_bytes=0)  # None are held here.
        except BaseException:
            self.close()
            raise
        super().__init__(runs[-1].stop, source.dtype, len(runs), survey)

    def close(self) -> None:
        while self._shares:
            self._shares.popitem()[1].future.release()

    def each(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        for held in self._call_all(Resident.listed, function, *arguments):
            yield from self._results([held])[0]

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return self._add(self._call_all(Resident.total, function, *arguments))

    def give(self, name: str, rows: Array) -> None:
        parts = (rows[runs[0].start : runs[-1].stop] for runs in self._runs)
        self._results(self._call([self._sent(Resident.give, name, part) for part in parts]))

    def persevere(self, work: Callable[[], Result]) -> Result:
        while self._losses <= _MOST_LOSSES:
            try:
                if not self._shares:
                    self._replace_shares()
                return work()
            except Lost:
                self._losses += 1
                self.close()
        raise ConnectionError(
            f"Workers were lost {self._losses} times during this fit. See their logs, and add "
            "workers if they ran out of memory. Pass checkpoint= to keep the work so far."
        )

    def _threads(self) -> list[str]:
        """Return each worker's address, once for each of its threads."""
        workers = sorted(self._client.nthreads().items())
        return [worker for worker, count in workers for _ in range(count)]

    def _submit(self, worker: str, function: Any, *arguments: Any, **options: Any) -> _Held:
        future = self._client.submit(function, *arguments, workers=[worker], pure=False, **options)
        return _Held(future, worker)

    def _place(self, X: Chunks) -> None:
        source = self._source._replace(X=X)
        threads, self._calls, self._found = self._threads(), 0, None
        for number, runs in enumerate(self._runs if threads else []):
            name, worker = uuid.uuid4().hex, threads[number * len(threads) // len(self._runs)]
            parts = delayed([source.parts(run) for run in runs])
            parts = self._client.compute(parts, workers=[worker], allow_other_workers=True)
            reading = Sealed(runs, source.unstored, source.dtype)
            self._shares[name] = self._submit(worker, Resident, name, parts, reading, actor=True)

    def _survey(self) -> Survey:
        """Wait for the shares, and have them read their blocks."""
        if self._found is None:
            self._results(list(self._shares.values()))
            self._found = self._add(self._call_all(Resident.survey))
        return self._found

    def _replace_shares(self) -> None:
        with suppress(*_TIMEOUTS):
            self._client.wait_for_workers(self._n_workers, _RESTART_SECONDS)
        while not self._shares:
            wait_for_a_worker(self._client)
            self._place(self._source.X.persisted(self._client))
        try:
            self._survey()
        except CancelledError as error:
            raise ConnectionError(
                "A worker was lost with a part of X that cannot be computed again, as scattered "
                "data cannot. Build X from files, and pass checkpoint= to keep the work so far."
            ) from error

    def _sent(self, *call: Any) -> Any:
        """Return a call for tasks to take. A large one is sent once, for workers to pass on."""
        if sum(sizeof(vars(one) if is_dataclass(one) else one) for one in call) <= _LARGEST_INLINE:
            return Sealed(*call)
        with self._noticing_losses():
            return self._client.scatter(Sealed(*call), hash=False)

    def _call_all(self, *call: Any) -> list[_Held]:
        return self._call([self._sent(*call)] * len(self._shares))

    def _call(self, calls: list[Any]) -> list[_Held]:
        number, self._calls = self._calls, self._calls + 1
        return [
            self._submit(share.worker, call_share, name, number, call)
            for (name, share), call in zip(self._shares.items(), calls, strict=True)
        ]

    def _add(self, level: list[_Held]) -> Any:
        """Add neighbours on the workers, in a fixed order, and the last two sums here."""
        while len(level) > 2:
            groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
            level = [
                self._submit(group[0].worker, add_shares, *(held.future for held in group))
                for group in groups
            ]
            del groups
        return add_up(self._results(level))

    def _results(self, held: list[_Held]) -> list[Any]:
        """Fetch results. A task waits for ever for a worker that is gone, so keep looking."""
        futures = [one.future for one in held]
        pool, running = ThreadPoolExecutor(1), time.monotonic()
        fetching = pool.submit(self._client.gather, futures, direct=self._direct)
        pool.shutdown(wait=False)  # It may go on calling a dead worker for a while.
        with self._noticing_losses():
            try:
                while wait([fetching], timeout=0.5).not_done:
                    if not self._check_workers():
                        running = time.monotonic()
                    elif time.monotonic() > running + _PAUSED_SECONDS:
                        raise MemoryError(
                            "A worker has paused for lack of memory, and its share of X cannot be "
                            "spilled. Add workers, raise their memory limit, or use float32."
                        )
            except BaseException:
                self._client.cancel(futures)
                raise
            return fetching.result()

    def _check_workers(self) -> bool:
        """Raise `Lost` if a share's worker is gone, and else say whether any has paused."""
        workers = _workers(self._client)
        if any(share.worker not in workers for share in self._shares.values()):
            raise Lost
        return any(workers[share.worker]["status"] == "paused" for share in self._shares.values())

    @contextmanager
    def _noticing_losses(self) -> Iterator[None]:
        try:
            yield
        except (OSError, LookupError, RuntimeError, CancelledError, KilledWorker):
            time.sleep(1)  # The scheduler may not have heard yet.
            self._check_workers()
            raise


def _workers(client: Any) -> dict[str, Any]:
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
            warnings.warn(
                f"The cluster has no worker, so the fit is waiting. Start one with: dask worker "
                f"{client.scheduler.address}",
                stacklevel=1,
            )
            task.result()


def _computed(client: Any, source: Source) -> Chunks:
    """Have the workers compute X, unless it is too large for them."""
    limits = [worker["memory_limit"] or math.inf for worker in _workers(client).values()]
    usable = config.get("distributed.worker.memory.pause", None) or 1.0
    room = sum(max(usable * limit - _BARE_WORKER, limit / 4) for limit in limits)
    X = source.X
    needed = math.prod(X.shape) * X.dtype.itemsize
    if needed <= room or X.sparse:
        X = X.persisted(client)
        needed = X.stored * 2 * (4 + source.dtype.itemsize) if X.sparse else needed
    if needed > room:
        raise MemoryError(
            f"X needs at least {needed / 1e9:,.2f} GB on the workers, but they have room for "
            f"{room / 1e9:,.2f} GB. Add workers, or use float32."
        )
    return X
