"""Every name of Numba and threadpoolctl that we use and they do not promise to keep.

What generating code needs is imported first, and its absence is one clear error. For each of the
others there is a fallback, which costs speed or safety in rare cases, and never the result.
"""

import gc
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numba


def _find(module: str, name: str, fallback: Any = None) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return fallback


def _gone(name: str) -> ImportError:
    return ImportError(
        f"bssmf needs {name}, which Numba {numba.__version__} does not have. Upgrade bssmf, or "
        "install an earlier Numba."
    )


def _require(module: str, name: str) -> Any:
    if (found := _find(module, name)) is None:
        raise _gone(f"{module}.{name}")
    return found


cgutils = _require("numba.core", "cgutils")
signature = _require("numba.core.typing.templates", "signature")
infer_global = _require("numba.core.typing.templates", "infer_global")
AbstractTemplate = _require("numba.core.typing.templates", "AbstractTemplate")

# Without Numba's own lock, a fork does not wait for another thread's compilation.
compiler_lock = _find("numba.core.compiler_lock", "global_compiler_lock", threading.RLock())


def value_of(array: Any) -> Any:
    """Return the LLVM value of what `context.make_array` gave."""
    if not hasattr(array, "_getvalue"):
        raise _gone("_getvalue of an array structure")
    return array._getvalue()


def _supported(**options: Any) -> dict[str, Any]:
    """Return those of these undocumented compiler options that exist. They only save time."""
    known = _find("numba.core.options", "DefaultOptions")
    return {name: value for name, value in options.items() if hasattr(known, name)}


_Library: Any = _find("numba.core.codegen", "JITCodeLibrary", object)
_Compiler: Any = _find("numba.core.compiler", "Compiler", object)


class _LinkOnly(_Library):
    """A routine's code, left for the kernel that calls it to optimise and to assemble.

    Numba would do both for each routine too, together with all that it calls in turn.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _: str) -> int:
        self._ensure_finalized()
        return 0


class _WithoutCollection(_Compiler):
    """The compiler makes millions of objects, so the collector would keep going over the heap."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        collecting = gc.isenabled()
        try:
            gc.disable()
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _ForLinking(_Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


KERNEL_OPTIONS = _supported(no_cfunc_wrapper=True, no_rewrites=True)
ROUTINE_OPTIONS = KERNEL_OPTIONS | _supported(_nrt=False, no_cpython_wrapper=True)
_OVERRIDDEN = "_optimize_final_module", "_finalize_final_module", "_ensure_finalized", "codegen"
if all(hasattr(_Library, name) for name in _OVERRIDDEN) and hasattr(_Compiler, "compile_extra"):
    ROUTINE_OPTIONS["pipeline_class"] = _ForLinking
    KERNEL_OPTIONS["pipeline_class"] = _WithoutCollection


def set_blas_threads(library: Any, count: int) -> None:
    # Newer threadpoolctl ties OpenBLAS to the first thread that sets it, and ignores the others.
    # But the last fit to end need not be on the thread of the first.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def exported(library: Any, name: str) -> Any:
    """Return a C function of a library that threadpoolctl found, or None."""
    return getattr(getattr(library, "dynlib", None), name, None)


_FunctionCache: Any = _find("numba.core.caching", "FunctionCache", object)
_normalize_signature = _find("numba.core.sigutils", "normalize_signature")


class _Cache(_FunctionCache):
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
        wanted = tuple(_normalize_signature(signature)[0])
        return found if found is not None and found.signature.args == wanted else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)


def enable_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Keep a function's code on the disk. Where no folder is writable, each process compiles."""
    with suppress(RuntimeError):
        if _FunctionCache is not object and _normalize_signature and hasattr(dispatcher, "_cache"):
            dispatcher._cache = _Cache(function)
        else:
            dispatcher.enable_caching()


_Listener: Any = _find("numba.core.event", "Listener", object)
_install_listener = _find("numba.core.event", "install_listener")


class _CompileListener(_Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self.pending = [announce]

    def on_start(self, _: Any) -> None:
        if self.pending:
            self.pending.pop()()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def on_first_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if anything in the block has to be compiled."""
    if _install_listener is None:
        yield
        return
    with _install_listener("numba:compile", _CompileListener(announce)):
        yield
