"""Holding BLAS to one thread. Some libraries keep a count per process, and others per thread."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from bssmf_kernels.runtime.internals import exported, set_blas_threads


class ThreadCount(NamedTuple):
    """The C functions for the calling thread's count. Without `get`, `set` returns the old one."""

    get: Any
    set: Any

    def swap(self, count: int) -> int:
        if self.get is None:
            return int(self.set(count))
        before = int(self.get())
        self.set(count)
        return before

    def addresses(self) -> list[int]:
        return [ctypes.cast(function, ctypes.c_void_p).value or 0 for function in self]


def _thread_count(library: Any) -> ThreadCount | None:
    """Go around threadpoolctl, whose versions differ on whether they set a thread or a process."""
    if library.internal_api == "mkl":
        # The old count is 0 if the thread followed the process's, so that is restored too.
        count = ThreadCount(None, exported(library, "MKL_Set_Num_Threads_Local"))
    elif library.internal_api == "openblas" and library.info().get("threading_layer") == "openmp":
        count = ThreadCount(
            exported(library, "omp_get_max_threads"), exported(library, "omp_set_num_threads")
        )
    else:
        return None
    return None if count.set is None else count


@cache
def _libraries() -> list[Any]:
    import_module("scipy.linalg.cython_blas")  # Loads SciPy's copy, so that it is found too.
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def per_thread() -> list[ThreadCount]:
    return [count for count in map(_thread_count, _libraries()) if count is not None]


@cache
def _per_process() -> list[Any]:
    return [library for library in _libraries() if _thread_count(library) is None]


class _ProcessLimit:
    """For the counts that all threads share: the first user lowers them, the last restores them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users: dict[object, int] = {}  # and the thread of each
        self.original: list[tuple[Any, int]] = []

    def join(self, user: object) -> None:
        with self.lock:
            self.users[user] = threading.get_ident()
            if not self.original:
                # Noted before any is changed, since Ctrl-C or a fork may come in between.
                self.original = [(library, library.num_threads) for library in _per_process()]
            if len(self.users) == 1:
                for library in _per_process():
                    set_blas_threads(library, 1)

    def leave(self, *users: object) -> None:
        with self.lock:
            for user in users:
                self.users.pop(user, None)
            if not self.users:
                for library, count in self.original:
                    set_blas_threads(library, count)
                self.original = []

    def after_fork(self) -> None:
        """Leave on behalf of the threads that the child does not have."""
        self.lock = threading.Lock()
        self.leave(*(user for user, owner in self.users.items() if owner != threading.get_ident()))


_limit = _ProcessLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS from starting threads for this one. `gemm.add_product` does so for our workers."""
    user, before = object(), []
    try:
        for count in per_thread():
            before.append((count, count.swap(1)))
        _limit.join(user)
        yield
    finally:
        _limit.leave(user)
        # Backwards, since two libraries may share one OpenMP.
        for count, original in reversed(before):
            count.swap(original)
