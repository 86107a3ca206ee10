"""How many threads the kernels use, and how rows are shared out among them.

Kernels release the GIL, and run on Python's own threads, which last as long as one computation.
Numba's threading layers would compile each kernel several times over, spin while they wait, and
each break in its own way on a fork or under two callers.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np

from bssmf_kernels.layout import Array
from bssmf_kernels.runtime.helpers import Helpers
from bssmf_kernels.runtime.internals import compiler_lock

# Multiply-adds that take as long as handing work to one more thread.
HANDOVER = 400_000

_allowed: ContextVar[int] = ContextVar("threads", default=1)
_helpers: ContextVar[Helpers] = ContextVar("helpers")

if hasattr(os, "register_at_fork"):
    # A child would wait for ever on a compilation that another thread had begun.
    os.register_at_fork(
        before=compiler_lock.acquire,
        after_in_parent=compiler_lock.release,
        after_in_child=compiler_lock.release,
    )


@contextmanager
def allow(count: int) -> Iterator[None]:
    """Let the kernels that this Python thread calls use up to `count` threads."""
    helpers = Helpers()
    tokens = _allowed.set(min(count, int(numba.config.NUMBA_NUM_THREADS))), _helpers.set(helpers)
    try:
        yield
    finally:
        _allowed.reset(tokens[0])
        _helpers.reset(tokens[1])
        helpers.close()


def launch(build: Callable[..., None], work: "Work", *arguments: Any) -> None:
    """Call `build(worker, work, *arguments)` for each worker. This thread is the first."""
    # Without any work first, so that any compiling is done here, where Ctrl-C is seen.
    build(0, Work(1, work.cuts[:1], work.claimed), *arguments)
    _helpers.get().run([partial(build, worker, work, *arguments) for worker in range(work.workers)])


class Work(NamedTuple):
    """Runs of rows, which each worker claims one at a time, so that none waits for a slower one."""

    workers: int
    cuts: Array
    claimed: Array


def split(rows: int, row_cost: int, pointer: Array | None = None, entry_cost: int = 0) -> Work:
    """Cut `rows` rows into runs, by their cost in multiply-adds."""
    entries = 0 if pointer is None or not len(pointer) else int(pointer[-1])
    cost = rows * row_cost + entries * entry_cost
    # Work is handed over in turn, so k threads take cost / k + k · HANDOVER.
    workers = min(_allowed.get(), rows, math.isqrt(int(cost) // HANDOVER))
    if workers <= 1:
        return Work(1, _uncut(rows), np.zeros(1, np.int64))
    if pointer is None or not entries:
        cuts = np.rint(_shares(workers) * rows)
    else:
        before = np.arange(rows + 1) * row_cost + pointer * entry_cost
        cuts = np.searchsorted(before, _shares(workers) * cost)
        cuts[-1] = rows
    return Work(workers, cuts.astype(np.int64), np.zeros(1, np.int64))


@lru_cache(64)
def _uncut(rows: int) -> Array:
    return np.array([0, rows], np.int64)


@cache
def _shares(workers: int) -> Array:
    """Long runs come first, for the cache's sake, and short ones last, to finish together."""
    left = (1 - 0.5 / workers) ** np.arange(7 * workers)
    return np.append(1 - left, 1.0)
