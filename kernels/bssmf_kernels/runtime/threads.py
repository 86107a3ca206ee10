"""How many threads the kernels use, and how rows are shared out among them.

The threading layer belongs to the whole process, and each has a weakness, so none is forced.
Each weakness is covered here instead: the workqueue aborts when two Python threads
enter it, so launches take turns; a child that a fork has left with a broken pool runs serially.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from bssmf_kernels.layout import Array
from bssmf_kernels.runtime.internals import compiler_lock, get_num_threads, set_num_threads

# Multiply-adds that repay waking one more thread.
SMALLEST_SHARE = 400_000

_FORKED_WITHOUT_EXEC = 0x40  # among the flags in /proc/self/stat

_allowed: ContextVar[int] = ContextVar("threads", default=1)
_workqueue = threading.Lock()
_parent_had_threads = False


def _layer() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:  # No thread has been started yet.
        return None


def _on_gnu_openmp() -> bool:
    return sys.platform == "linux" and _layer() == "omp"


def _is_a_fork() -> bool:
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except OSError:
        return multiprocessing.parent_process() is not None
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


# No hook has seen a fork that came before this import.
_pool_is_broken = _on_gnu_openmp() and _is_a_fork()


def _before_fork() -> None:
    global _parent_had_threads
    # A child would wait for ever on a compilation that another thread had begun.
    compiler_lock.acquire()
    _parent_had_threads = threading.active_count() > 1


def _after_fork() -> None:
    global _workqueue, _pool_is_broken
    _workqueue = threading.Lock()
    # GNU OpenMP never survives a fork. TBB does only if the one Python thread could shut it down.
    _pool_is_broken |= _on_gnu_openmp() or (_layer() == "tbb" and _parent_had_threads)
    compiler_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=compiler_lock.release,
        after_in_child=_after_fork,
    )


def most() -> int:
    """Return the largest number of threads that a kernel can run on in this process."""
    return 1 if _pool_is_broken else int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def allow(count: int) -> Iterator[None]:
    """Let the kernels that this Python thread calls use up to `count` threads."""
    token = _allowed.set(count)
    try:
        yield
    finally:
        _allowed.reset(token)


@cache
def _start_pool() -> None:
    """Numba's start fixes multiprocessing's start method and sets OpenMP's count: undo both."""
    with compiler_lock, ThreadpoolController().select(user_api="openmp").limit():
        undecided = multiprocessing.get_start_method(allow_none=True) is None
        try:
            numba.get_num_threads()
        finally:
            if undecided:
                multiprocessing.set_start_method(None, force=True)


def launch(size: int, build: Callable[..., None], *arguments: Any) -> None:
    """Call a parallel build on `size` threads."""
    _start_pool()
    before = get_num_threads()
    with _workqueue if _layer() == "workqueue" else nullcontext():
        try:
            set_num_threads(size)
            build(*arguments)
        finally:
            set_num_threads(before)


class Work(NamedTuple):
    """Runs of rows, which each worker claims one at a time, so that none waits for a slower one."""

    workers: int
    cuts: Array
    claimed: Array


def split(rows: int, row_cost: int, pointer: Array | None = None, entry_cost: int = 0) -> Work:
    """Cut `rows` rows into runs, by their cost in multiply-adds."""
    entries = 0 if pointer is None or not len(pointer) else int(pointer[-1])
    cost = rows * row_cost + entries * entry_cost
    workers = min(_allowed.get(), most(), rows, cost // SMALLEST_SHARE)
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
