"""Blocks on the workers of a Dask cluster.

Each worker thread has a share of the blocks. A share is an actor, so Dask neither moves nor spills
it, and frees it when the fit or its client ends. A call is one task for each share and a tree of
additions, and refers to no earlier call, so the graph never grows. The price is that Dask cannot
recompute a lost share: the work starts again instead, from a checkpoint if there is one. That work
is all of a `run`, or else a single call.
"""

import math
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import is_dataclass
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np
from dask import config, delayed
from dask.sizeof import sizeof

from bssmf._blocks import row_share
from bssmf._blocks.base import Block, Blocks, ColumnState, FirstPass, Result, add_up
from bssmf._blocks.chunks import Chunks
from bssmf._blocks.source import Source
from bssmf._blocks.worker_share import Opaque, WorkerGroup, WorkerLost, add_shares, call_share
from bssmf._blocks.workers import Pinned, Workers, is_open, wait_for_a_worker, worker_info
from bssmf._common.warning import warn
from bssmf._data.base import Units
from bssmf_kernels.layout import Array, packed_width, padded_width

_FAN_IN = 4
_MOST_LOSSES = 10
_BARE_WORKER = 300_000_000  # bytes
_LARGE_SUMS = 1 << 24  # bytes, from which sending them takes longer than a second round of tasks
_LARGEST_INLINE = 1 << 18  # bytes of arguments that travel inside each task


class ClusterBlocks(Blocks):
    def __init__(self, client: Any, source: Source) -> None:
        self._client, self._source, self._losses = client, source, 0
        self._running = False
        self._units: Units | None = None
        self._found: FirstPass | None = None
        self._shares: dict[str, Pinned] = {}
        self._has_entries: bool | None = None
        self._workers = Workers(client)
        try:
            self._workers.keep()
            wait_for_a_worker(client)  # The last one may just have been retired.
            threads = len(self._workers.threads())
            self._room = _room(client)
            X = _computed(client, source, self._room)
            runs = [slice(*ends) for ends in pairwise(X.edges(threads))]
            ends = np.linspace(0, len(runs), min(threads, len(runs)) + 1).astype(int)
            self._runs = [runs[first:last] for first, last in pairwise(ends)]
            self._place(X)
            del X
            first_pass = self.run(self._first_pass)
        except BaseException:
            self.close()
            raise
        first_pass = first_pass._replace(entry_bytes=0)  # None are held here.
        super().__init__(runs[-1].stop, source.dtype, len(runs), first_pass)

    def close(self) -> None:
        self._release_shares()
        self._workers.let_go()

    def _release_shares(self) -> None:
        self._workers.needed.clear()
        while self._shares:
            self._shares.popitem()[1].future.release()

    def each(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        waiting: list[Pinned] = []

        def of_share(number: int) -> list[Result]:
            try:
                waiting[:] = waiting or self._call_all(WorkerGroup.listed, function, *arguments)
                return list(self._workers.fetch([waiting[number]])[0])
            except WorkerLost:
                waiting.clear()
                raise

        for number in range(len(self._runs)):
            yield from self._retrying(partial(of_share, number))

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return self._retrying(partial(self._total, function, *arguments))  # type: ignore[no-any-return]

    def _total(self, *call: Any) -> Any:
        return self._add(self._call_all(WorkerGroup.total, *call))

    def use_units(self, units: Units) -> None:
        super().use_units(units)
        self._units = units

    def scatter(self, name: str, rows: Array, record: type = ColumnState) -> None:
        parts = (rows[runs[0].start : runs[-1].stop] for runs in self._runs)
        self._workers.fetch(
            self._call([self._sent(WorkerGroup.scatter, name, part, record) for part in parts])
        )

    def shares_out_rows(self, rank: int) -> bool:
        (m, n), size, count = self.shape, self.dtype.itemsize, len(self._runs)
        sums, mixtures = m * packed_width(rank) * size, n * padded_width(rank) * size
        if sums < max(2 * mixtures, _LARGE_SUMS) or m < count:
            return False
        if self._has_entries is None:
            listed, weighted = self.total(row_share.lists_entries)
            self._has_entries = listed == self.count and weighted in (0, self.count)
        needed = (self.summary.n_observed // count) * 4 * (4 + size) + 3 * mixtures
        return self._has_entries and needed * count < self._room / 2

    def by_rows(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        if not self._rows_are_shared:
            self._share_out_rows()
        H = [held.future for held in self._call_all(row_share.mixtures_of)]
        calls = [self._sent(row_share.on_rows, function, arguments)] * len(H)
        return self._workers.fetch(self._call(calls, [H] * len(H)))

    def _share_out_rows(self) -> None:
        count, work = len(self._shares), (self.summary.count + 1).cumsum()
        spare = np.searchsorted(work, np.arange(1, count) * work[-1] / count) - np.arange(count - 1)
        cuts = spare.clip(1, len(work) - count + 1)  # Each share gets at least one row.
        edges = [0, *(np.maximum.accumulate(cuts) + np.arange(count - 1)).tolist(), len(work)]
        cut, submit = self._call_all(row_share.cut_rows, edges), self._workers.submit
        pieces = [
            [submit(one.worker, getitem, one.future, k).future for one in cut] for k in range(count)
        ]
        del cut
        calls = [Opaque(row_share.keep_rows, slice(*ends)) for ends in pairwise(edges)]
        self._workers.fetch(self._call(calls, pieces))
        self._rows_are_shared = True

    def run(self, work: Callable[[], Result]) -> Result:
        def whole() -> Result:
            self._running = True
            try:
                return work()
            finally:
                self._running = False

        return self._retrying(whole, in_units=False)

    def _retrying(self, work: Callable[[], Result], *, in_units: bool = True) -> Result:
        """New blocks get the units of the lost ones, unless the work converts them itself."""
        if self._running:
            return work()
        while self._losses <= _MOST_LOSSES:
            try:
                if not self._shares:
                    self._replace_shares()
                    if in_units and self._units is not None:
                        self._total(Block.use_units, self._units)
                return work()
            except WorkerLost:
                if not is_open(self._client):
                    raise
                self._losses += 1
                self._release_shares()
            if self._losses <= _MOST_LOSSES:
                warn(
                    f"A Dask worker was lost with its share of X (loss {self._losses} of at most "
                    f"{_MOST_LOSSES}). X is read again, and the work restarts from its checkpoint, "
                    "or from the beginning without checkpoint=. The workers' logs say why."
                )
        raise ConnectionError(
            f"Workers were lost {self._losses} times during this fit. See their logs, and add "
            "workers if they ran out of memory. Pass checkpoint= to keep the work so far."
        )

    def _place(self, X: Chunks) -> None:
        source, self._rows_are_shared = self._source._replace(X=X), False
        threads, self._calls, self._found = self._workers.threads(), 0, None
        for number, runs in enumerate(self._runs if threads else []):
            name, worker = uuid.uuid4().hex, threads[number * len(threads) // len(self._runs)]
            parts = delayed([source.parts(run) for run in runs])
            parts = self._client.compute(parts, workers=[worker], allow_other_workers=True)
            reading = Opaque(runs, source.unstored, source.dtype)
            self._shares[name] = self._workers.submit(
                worker, WorkerGroup, name, parts, reading, actor=True
            )
            self._workers.needed.add(worker)
        if self._shares:
            self._workers.keep(set(self._workers.needed))

    def _first_pass(self) -> FirstPass:
        """Wait for the shares, and have them read their blocks."""
        if self._found is None:
            self._workers.fetch(list(self._shares.values()))
            self._found = self._add(self._call_all(WorkerGroup.first_pass))
        return self._found

    def _replace_shares(self) -> None:
        self._workers.keep()
        self._workers.wait_for_restarts()
        while not self._shares:
            wait_for_a_worker(self._client)
            self._place(self._source.X.persisted(self._client))
        try:
            self._first_pass()
        except CancelledError as error:
            raise ConnectionError(
                "A worker was lost with a part of X that cannot be computed again, as scattered "
                "data cannot. Build X from files, and pass checkpoint= to keep the work so far."
            ) from error

    def _sent(self, *call: Any) -> Any:
        """Return a call for tasks to take. A large one is sent once, for workers to pass on."""
        if sum(sizeof(vars(one) if is_dataclass(one) else one) for one in call) <= _LARGEST_INLINE:
            return Opaque(*call)
        with self._workers.noticing_losses():
            return self._client.scatter(Opaque(*call), hash=False)

    def _call_all(self, *call: Any) -> list[Pinned]:
        return self._call([self._sent(*call)] * len(self._shares))

    def _call(self, calls: list[Any], futures: list[list[Any]] | None = None) -> list[Pinned]:
        number, self._calls = self._calls, self._calls + 1
        return [
            self._workers.submit(share.worker, call_share, name, number, call, *more)
            for (name, share), call, more in zip(
                self._shares.items(), calls, futures or [[]] * len(calls), strict=True
            )
        ]

    def _add(self, level: list[Pinned]) -> Any:
        """Add neighbours on the workers, in a fixed order, and the last two sums here."""
        while len(level) > 2:
            groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
            level = [
                self._workers.submit(group[0].worker, add_shares, *(held.future for held in group))
                for group in groups
            ]
            del groups
        return add_up(self._workers.fetch(level))


def _room(client: Any) -> float:
    limits = [worker["memory_limit"] or math.inf for worker in worker_info(client).values()]
    usable = config.get("distributed.worker.memory.pause", None) or 1.0
    return float(sum(max(usable * limit - _BARE_WORKER, limit / 4) for limit in limits))


def _computed(client: Any, source: Source, room: float) -> Chunks:
    """Have the workers compute X, unless it is too large for them."""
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
