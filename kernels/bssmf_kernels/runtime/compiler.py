"""The decorators that compile this package."""

import hashlib
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.extending import overload

from bssmf_kernels.runtime import cpu, internals, threads


def _build_id() -> str:
    """Stand for all that the compiled code depends on, in the names of its files.

    Numba's cache overlooks callees in other files, and bounds checking. It does tell CPUs and its
    own versions apart, but only in an index that it writes before the code, and it reuses the
    code's file names. After a failed write, the index can point to another machine's code.
    """
    target = cpu.name(), cpu.features(), bool(numba.config.ENABLE_AVX)
    compiler = numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
    digest = hashlib.sha256(repr((target, compiler)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


_BUILD = _build_id()


# No fastmath: bounds may be infinite, and sums must not depend on how a loop was inlined.
_EXACT = {"error_model": "numpy"}
OPTIONS = {"nogil": True, **_EXACT, **internals.KERNEL_OPTIONS}


_forced: ContextVar[bool | None] = ContextVar("parallel", default=None)


def _cached(dispatcher: Any, build: str) -> Any:
    # The cache file is named after the function, so each build needs a name of its own.
    dispatcher.py_func.__qualname__ = f"{dispatcher.py_func.__name__}_{build}_{_BUILD}"
    internals.enable_cache(dispatcher)
    return dispatcher


def has_a_cache() -> bool:
    """Say whether compiled code has a folder to go to."""
    return _cached(numba.njit(lambda: None), "probe").stats.cache_path is not None


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels can call. It cannot allocate memory."""
    dispatcher = numba.njit(**_EXACT, **internals.ROUTINE_OPTIONS, **options)(function)
    internals.build_once_for_all_constants(dispatcher)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a routine into each caller, so that its vectors stay in registers."""
    return routine(function, forceinline=True)


def by_class(position: int, routines: dict[type, Any]) -> Any:
    """Return a function that is one of these routines, by the class of a named-tuple argument.

    The choice is made while compiling, so a kernel holds only the routine that it uses.
    """

    def function(*arguments: Any) -> Any:
        raise TypeError("Only a kernel can call this.")

    options = {"forceinline": True, **_EXACT, **internals.ROUTINE_OPTIONS}

    @overload(function, jit_options=options, strict=False)
    def choose(*kinds: Any) -> Any:
        return routines[kinds[position].instance_class].py_func

    return function


class kernel:  # noqa: N801
    """Cache and launch an `@njit(parallel=True)` function of `work, ...`.

    Its `prange` runs over the workers of `work`. With a single worker, a serial build of the same
    function is called, so a small problem never starts Numba's threads. Both give the same bits.

    The loop's body is one call, since a long body is slow to compile. That call must depend on
    the loop's index, or Numba may move it out of the loop. The index is signed at first and
    unsigned later, so it is converted, or the routine would be compiled twice.
    """

    def __init__(self, parallel: Any) -> None:
        function = parallel.py_func
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
        self.parallel = _cached(parallel, "parallel")
        self.serial = _cached(numba.njit(**OPTIONS)(twin), "serial")

    def __call__(self, work: threads.Work, *arguments: Any) -> None:
        # A large fit has small steps too, which are not worth compiling a second build for.
        spares_a_build = (
            not self.serial.overloads and threads.allowed() > 1 and threads.has_started()
        )
        forced = _forced.get()
        if (work.workers > 1 or spares_a_build) if forced is None else forced:
            threads.launch(self.parallel, work, *arguments)
        else:
            self.serial(work, *arguments)


@contextmanager
def using_one_build(*, parallel: bool) -> Iterator[None]:
    """Call only this build of each kernel, whatever the size of the problem."""
    token = _forced.set(parallel)
    try:
        yield
    finally:
        _forced.reset(token)
