"""Every name of Numba and threadpoolctl that we use and they do not promise to keep.

Generating vector code cannot do without a few of them, and their absence is one clear error. Each
of the others has a fallback, which costs time or safety in rare cases, and never the result.
"""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

import numba

_REMEDY = "Upgrade bssmf, or install an earlier Numba."


def _module(name: str) -> ModuleType | None:
    try:
        return import_module(name)
    except ImportError:
        return None


def _find(module: str, name: str, fallback: Any = None) -> Any:
    return getattr(_module(module), name, fallback)


def _require(module: str, name: str) -> Any:
    if (found := _find(module, name)) is None:
        raise ImportError(
            f"bssmf needs {module}.{name}, which Numba {numba.__version__} does not have. {_REMEDY}"
        )
    return found


# Generating code.

cgutils = _require("numba.core", "cgutils")
signature = _require("numba.core.typing.templates", "signature")
infer_global = _require("numba.core.typing.templates", "infer_global")
AbstractTemplate = _require("numba.core.typing.templates", "AbstractTemplate")


def value_of(array: Any) -> Any:
    """Return the LLVM value of what `context.make_array` gave."""
    return array._getvalue()


# Compiling sooner. Numba optimises and assembles each function together with all that it calls, and
# the body of a `prange` loop four times over. Here only the whole kernel is optimised, once.
# Numba is handed a null pointer for the rest. If another version called that, no `except` would
# help. Add a version once seeded fits of every kind give the usual results on it.
TESTED_VERSIONS = (0, 61), (0, 62), (0, 63), (0, 64), (0, 65), (0, 66), (0, 67), (0, 68)

_Library: Any = _find("numba.core.codegen", "JITCodeLibrary", object)
_Compiler: Any = _find("numba.core.compiler", "Compiler", object)


class _Whole(_Library):
    """A kernel's code. It takes in each routine once, and not again with each of its callers."""

    def add_linking_library(self, library: Any) -> None:
        for one in library, *getattr(library, "callees", ()):
            super().add_linking_library(one)


class _LinkOnly(_Library):
    """Code that is left for the kernel that calls it to link, to optimise and to assemble."""

    callees: tuple[Any, ...] = ()
    codegen = SimpleNamespace(set_env=lambda *_: None)

    def add_linking_library(self, library: Any) -> None:
        self.callees = (*dict.fromkeys([*self.callees, library, *getattr(library, "callees", ())]),)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _: str) -> int:
        self._ensure_finalized()
        return 0


class _RoutineCompiler(_Compiler):
    """Tries a shortcut. If this Numba works otherwise, its own compiler starts afresh."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._plain = partial(_Compiler, *arguments, **options)

    def _take_shortcut(self, name: str, undo: ExitStack) -> None:
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), name)

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with suppress(Exception), ExitStack() as undo:
            self._take_shortcut(function.__qualname__, undo)
            return super().compile_extra(function)
        return self._plain().compile_extra(function)


class _KernelCompiler(_RoutineCompiler):
    def _take_shortcut(self, name: str, undo: ExitStack) -> None:
        if gc.isenabled():  # The collector would keep going over the compiler's many objects.
            undo.callback(gc.enable)
            gc.disable()
        # Numba makes a `prange` loop a "gufunc". Its lock keeps other threads from compiling now.
        codegen = self.state.targetctx.codegen()
        undo.callback(vars(codegen).pop, "create_library", None)
        codegen.create_library = lambda name: (_LinkOnly if "gufunc" in name.lower() else _Whole)(
            codegen, name
        )

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        try:
            return super().compile_extra(function)
        except MemoryError:
            raise
        except Exception as error:
            raise ImportError(
                f"Numba {numba.__version__} cannot compile the kernel {function.__module__}."
                f"{function.__name__}. {_REMEDY}"
            ) from error


def _supported(**options: Any) -> dict[str, Any]:
    """Return those of these undocumented compiler options that exist."""
    known = _find("numba.core.options", "DefaultOptions")
    return {name: value for name, value in options.items() if hasattr(known, name)}


KERNEL_OPTIONS = _supported(no_cfunc_wrapper=True, no_rewrites=True)
ROUTINE_OPTIONS = KERNEL_OPTIONS | _supported(_nrt=False, no_cpython_wrapper=True)
if numba.version_info.short in TESTED_VERSIONS and hasattr(_Compiler, "compile_extra"):
    KERNEL_OPTIONS["pipeline_class"] = _KernelCompiler
    if "no_cpython_wrapper" in ROUTINE_OPTIONS:  # Python must not be able to call what has no code.
        ROUTINE_OPTIONS["pipeline_class"] = _RoutineCompiler


def build_once_for_all_constants(dispatcher: Any) -> None:
    """Numba would compile a routine again for each constant that it is called with."""
    if "pipeline_class" in ROUTINE_OPTIONS:
        usual, plain = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda kinds, named: usual(tuple(map(plain, kinds)), named)


# The cache.

_FunctionCache: Any = _find("numba.core.caching", "FunctionCache", object)


class _Cache(_FunctionCache):
    """A cache whose failures cost a compilation, and never the fit."""

    def load_overload(self, wanted: Any, *arguments: Any) -> Any:
        try:
            found = super().load_overload(wanted, *arguments)
            # Two processes that save at once can file one's code under the other's signature.
            return found if found and found.signature.args == tuple(wanted) else None
        except OSError:
            return None
        except Exception:  # A file is damaged.
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def enable_cache(dispatcher: Any) -> None:
    """Keep a function's code on the disk. Where no folder is writable, each process compiles."""
    with suppress(RuntimeError):
        dispatcher.enable_caching()
        if type(getattr(dispatcher, "_cache", None)) is _FunctionCache:
            dispatcher._cache.__class__ = _Cache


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


_install_timer = _find("numba.core.event", "install_timer")


def timing_the_compiler(report: Callable[[float], None]) -> Any:
    """Return a context that reports the seconds spent in it on compiling, or on loading code."""
    return _install_timer("numba:compiler_lock", report) if _install_timer else nullcontext()


# Threads.

# Without Numba's own lock, a fork does not wait for another thread's compilation.
compiler_lock = _find("numba.core.compiler_lock", "global_compiler_lock", threading.RLock())
# The public twins of its two functions take a lock that is shared with forked children, and that
# a killed child, or Ctrl-C, can leave held.
_pool = _module("numba.np.ufunc.parallel")


def get_num_threads() -> int:
    return int(getattr(_pool, "_get_num_threads", numba.get_num_threads)())


def set_num_threads(count: int) -> None:
    getattr(_pool, "_set_num_threads", numba.set_num_threads)(count)


def set_blas_threads(library: Any, count: int) -> None:
    # Newer threadpoolctl ties OpenBLAS to the first thread that sets it, and ignores the others.
    # But the last fit to end need not be on the thread of the first.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def exported(library: Any, name: str) -> Any:
    """Return a C function of a library that threadpoolctl found, or None."""
    return getattr(getattr(library, "dynlib", None), name, None)
