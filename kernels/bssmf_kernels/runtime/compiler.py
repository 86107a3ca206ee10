"""The decorators that compile this package."""

import hashlib
import types
from collections.abc import Callable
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
_OPTIONS = {"error_model": "numpy"}


def _cached(function: Callable[..., Any]) -> Any:
    # The cache file is named after the function.
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = f"{function.__qualname__}_{_BUILD}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **internals.KERNEL_OPTIONS)(twin)
    internals.enable_cache(dispatcher, twin)
    return dispatcher


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels can call. It cannot allocate memory."""
    return numba.njit(**_OPTIONS, **internals.ROUTINE_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a routine into each caller, so that its vectors stay in registers."""
    return routine(function, forceinline=True)


def by_class(position: int, routines: dict[type, Any]) -> Any:
    """Return a function that is one of these routines, by the class of a named-tuple argument.

    The choice is made while compiling, so a kernel holds only the routine that it uses.
    """

    def function(*arguments: Any) -> Any:
        raise TypeError("Only a kernel can call this.")

    options = {"forceinline": True, **_OPTIONS, **internals.ROUTINE_OPTIONS}

    @overload(function, jit_options=options, strict=False)
    def choose(*kinds: Any) -> Any:
        return routines[kinds[position].instance_class].py_func

    return function


class kernel:  # noqa: N801
    """Compile a function of `worker, work, ...`, which each worker of `work` is to run.

    It is compiled when first called, and gives the same bits on any number of threads.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.build = _cached(function)

    def __call__(self, work: threads.Work, *arguments: Any) -> None:
        if work.workers == 1:
            self.build(0, work, *arguments)
        else:
            threads.launch(self.build, work, *arguments)
