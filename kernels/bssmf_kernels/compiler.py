"""The two decorators that compile this package, and the cache behind them."""

import hashlib
import pickle
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.sigutils import normalize_signature

from bssmf_kernels import threads


def _build_id() -> str:
    """Stand for what Numba's cache overlooks: callees in other files, and bounds checking."""
    digest = hashlib.sha256(repr(numba.config.BOUNDSCHECK).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


_BUILD = _build_id()


class _Cache(FunctionCache):
    """A cache whose failures cost a compilation, and never the fit."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except OSError:
            return None
        except (EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can file one's code under the other's signature.
        wanted = tuple(normalize_signature(signature)[0])
        return found if found is not None and found.signature.args == wanted else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)


def _compile(function: Callable[..., Any], variant: str, **options: Any) -> Any:
    # The cache file is named after the function, so each variant needs a name of its own.
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = f"{function.__qualname__}_{variant}_{_BUILD}"
    twin.__doc__ = function.__doc__
    # No fastmath: bounds may be infinite, and sums must not depend on how a loop was inlined.
    options.update(error_model="numpy", no_cfunc_wrapper=True)
    dispatcher = numba.njit(**options)(twin)
    with suppress(RuntimeError):  # No folder is writable: compile in each process.
        dispatcher._cache = _Cache(twin)
    return dispatcher


def routine(function: Callable[..., Any]) -> Any:
    """Compile a serial function for kernels to call. It cannot allocate memory."""
    return _compile(function, "routine", _nrt=False, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a routine into each caller, so that its vectors stay in registers."""
    return _compile(function, "inlined", _nrt=False, no_cpython_wrapper=True, forceinline=True)


class kernel:  # noqa: N801
    """Compile a `prange` over the workers of its first argument, with and without threads.

    The serial build serves small problems, and processes in which threads are unsafe.
    Each build is compiled when first called, and both give the same bits.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.serial = _compile(function, "serial", nogil=True)
        self.parallel = _compile(function, "parallel", nogil=True, parallel=True)

    def __call__(self, work: threads.Work, *arguments: Any) -> None:
        if work.workers == 1:
            self.serial(work, *arguments)
        else:
            threads.launch(work.workers, self.parallel, work, *arguments)


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self.pending = [announce]

    def on_start(self, _: event.Event) -> None:
        if self.pending:
            self.pending.pop()()

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def on_first_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if anything in the block has to be compiled."""
    with event.install_listener("numba:compile", _Announcer(announce)):
        yield
