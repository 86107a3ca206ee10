"""Compiling side by side. Numba compiles one function at a time in a process, so it takes two."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bssmf_kernels.runtime import compiler, internals, threads

_one_at_a_time = threading.Lock()  # Every thread that listens hears of any compilation.

_SCRIPT = """
import sys
sys.path[:] = filter(None, sys.path)
from {module} import {name}
from bssmf_kernels.runtime.compiler import using_one_build
with using_one_build(parallel={parallel}):
    {name}({argument!r})
"""


@contextmanager
def compiling_ahead(rehearse: Callable[[str], None], dtype: str) -> Iterator[None]:
    """If the block has to compile, a second process fills the cache with what it will need last.

    Nothing waits for that process, and it ends with the block. `rehearse` calls those kernels.
    """

    def start() -> None:
        if not compiler.has_a_cache() or not _one_at_a_time.acquire(blocking=False):
            return
        undo.callback(_one_at_a_time.release)
        names = {"module": rehearse.__module__, "name": rehearse.__name__}
        script = _SCRIPT.format(**names, parallel=threads.has_started(), argument=dtype)
        # It finds the modules that this process has, and none in the working folder.
        paths = os.pathsep.join(map(str, filter(None, sys.path)))
        command = [sys.executable, "-c", script]
        with suppress(OSError):
            helper = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": paths},
            )
            undo.enter_context(helper)
            undo.callback(helper.kill)

    with ExitStack() as undo:
        # In an application that embeds Python, the executable is the application.
        if threads.allowed() > 1 and Path(sys.executable or "").name.lower().startswith("python"):
            undo.enter_context(internals.on_first_compile(start))
        yield
