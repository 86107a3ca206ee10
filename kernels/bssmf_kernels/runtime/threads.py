"""Numba's threads: how many a computation may use, and how rows are shared out among them.

The threading layer belongs to the whole process, so none is forced. Each has a weakness, which is
covered here. The workqueue aborts if two Python threads enter it, so only one may at a time. GNU
OpenMP does not survive a fork, nor TBB a fork beside other threads, so such a child runs serially.
"""

import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from bssmf_kernels.layout import Array
from bssmf_kernels.runtime import internals

# Multiply-adds that take as long as handing work to one more thread.
HANDOVER = 400_000

_FORKED_WITHOUT_EXEC = 0x40  # among the flags in /proc/self/stat

_allowed: ContextVar[int] = ContextVar("threads", default=1)
_workqueue = threading.Lock()
_pool_owner = threading.main_thread().ident  # the Python thread that started Numba's
_tbb_can_restart = True


def _layer() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:  # Numba has not started its threads.
        return None


def _on_gnu_openmp() -> bool:
    return sys.platform == "linux" and _layer() == "omp"


def _is_a_fork() -> bool:
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except OSError:
        return multiprocessing.parent_process() is not None
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


# The hooks below have not seen a fork that came before this import.
_pool_is_broken = _on_gnu_openmp() and _is_a_fork()


def _before_fork() -> None:
    global _tbb_can_restart
    # A child would wait for ever on a compilation that another thread had begun.
    internals.compiler_lock.acquire()
    _tbb_can_restart = threading.active_count() == 1 and threading.get_ident() == _pool_owner


def _after_fork() -> None:
    global _workqueue, _pool_is_broken
    _workqueue = threading.Lock()
    _pool_is_broken |= _on_gnu_openmp() or (_layer() == "tbb" and not _tbb_can_restart)
    internals.compiler_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=internals.compiler_lock.release,
        after_in_child=_after_fork,
    )


def numba_count() -> int:
    """Return what `numba.set_num_threads` gave this Python thread, or else NUMBA_NUM_THREADS."""
    return internals.get_num_threads() if _layer() else int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def allow(count: int) -> Iterator[None]:
    """Let the kernels that this Python thread calls use up to `count` threads."""
    before, token = numba_count(), _allowed.set(min(count, int(numba.config.NUMBA_NUM_THREADS)))
    try:
        yield
    except KeyboardInterrupt:  # It may have come just as `launch` was putting the count back.
        if _layer():
            internals.set_num_threads(before)
        raise
    finally:
        _allowed.reset(token)


def has_started() -> bool:
    return _layer() is not None


def allowed() -> int:
    return 1 if _pool_is_broken else _allowed.get()


def _load_installed_tbb() -> None:
    """Numba looks for TBB on the library path, which a virtual environment is not on."""
    with suppress(metadata.PackageNotFoundError, OSError):
        for file in metadata.files("tbb") or ():
            if file.name in ("libtbb.so.12", "tbb12.dll"):
                ctypes.CDLL(str(file.locate()))


@cache
def start_pool() -> None:
    """Numba's start also fixes multiprocessing's start method and OpenMP's count: undo both."""
    global _pool_owner
    with internals.compiler_lock, ThreadpoolController().select(user_api="openmp").limit():
        undecided = multiprocessing.get_start_method(allow_none=True) is None
        try:
            if not _layer():
                _load_installed_tbb()
                numba.get_num_threads()
                _pool_owner = threading.get_ident()
        finally:
            if undecided:
                multiprocessing.set_start_method(None, force=True)


def launch(build: Callable[..., None], work: "Work", *arguments: Any) -> None:
    """Call a parallel build on as many of Numba's threads as `work` has workers."""
    start_pool()
    before = internals.get_num_threads()
    with _workqueue if _layer() == "workqueue" else nullcontext():
        try:
            internals.set_num_threads(work.workers)
            build(work, *arguments)
        finally:
            internals.set_num_threads(before)


class Work(NamedTuple):
    """Runs of rows, which each worker claims one at a time, so that none waits for a slower one."""

    workers: int
    runs: int
    cuts: Array  # run k is the rows from cuts[k] to cuts[k + 1]
    claimed: Array  # a counter
    most_workers: int  # that it would be cut for, on any machine


def split(rows: int, row_cost: int, pointer: Array | None = None, entry_cost: int = 0) -> Work:
    """Cut `rows` rows into runs, by their cost in multiply-adds."""
    entries = 0 if pointer is None or not len(pointer) else int(pointer[-1])
    cost = rows * row_cost + entries * entry_cost
    most = max(1, min(int(rows), int(cost) // (2 * HANDOVER)))  # Each must earn its handover.
    if (workers := min(allowed(), most)) <= 1:
        return Work(1, 1, _uncut(rows), np.zeros(1, np.int64), most)
    if pointer is None or not entries:
        cuts = np.rint(_shares(workers) * rows)
    else:
        before = np.arange(rows + 1) * row_cost + pointer * entry_cost
        cuts = np.searchsorted(before, _shares(workers) * cost)
        cuts[-1] = rows
    return Work(workers, len(cuts) - 1, cuts.astype(np.int64), np.zeros(1, np.int64), most)


@lru_cache(64)
def _uncut(rows: int) -> Array:
    return np.array([0, rows], np.int64)


@cache
def _shares(workers: int) -> Array:
    """Long runs come first, for the cache's sake, and short ones last, to finish together."""
    left = (1 - 0.5 / workers) ** np.arange(7 * workers)
    return np.append(1 - left, 1.0)
