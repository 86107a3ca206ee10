"""How many threads the kernels use, and how rows are shared out among them.

Numba's own choice of threading layer is left alone, since it belongs to the whole process.
The weakness of each layer is covered here instead: the workqueue aborts when two Python threads
enter it, so launches take turns; GNU OpenMP kills a forked child, so such a child runs serially.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import NamedTuple

import numba
import numpy as np

from bssmf_kernels.layout import Array

# Multiply-adds that repay waking one more thread.
SMALLEST_SHARE = 400_000

_allowed: ContextVar[int] = ContextVar("threads", default=1)
_workqueue = threading.Lock()
_forked_from_openmp = False


def _layer() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:  # No thread has been started yet.
        return None


def _after_fork() -> None:
    global _workqueue, _forked_from_openmp
    _workqueue = threading.Lock()
    _forked_from_openmp = sys.platform == "linux" and _layer() == "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def most() -> int:
    """Return the largest number of threads that a kernel can run on in this process."""
    return 1 if _forked_from_openmp else int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def allow(count: int) -> Iterator[None]:
    """Let the kernels that this Python thread calls use up to `count` threads."""
    token = _allowed.set(min(count, most()))
    try:
        yield
    finally:
        _allowed.reset(token)


@contextmanager
def team(size: int) -> Iterator[None]:
    """Run the parallel loops in the block on `size` threads."""
    before = numba.get_num_threads()
    with _workqueue if _layer() == "workqueue" else nullcontext():
        numba.set_num_threads(size)
        try:
            yield
        finally:
            numba.set_num_threads(before)


class Work(NamedTuple):
    """Runs of rows, which each worker claims one at a time, so that none waits for a slower one."""

    workers: int
    cuts: Array
    claimed: Array


def split(rows: int, row_cost: int, pointer: Array | None = None, entry_cost: int = 0) -> Work:
    """Cut `rows` rows into runs, by their cost in multiply-adds."""
    entries = 0 if pointer is None or not len(pointer) else int(pointer[-1])
    cost = rows * row_cost + entries * entry_cost
    workers = min(_allowed.get(), rows, cost // SMALLEST_SHARE)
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
