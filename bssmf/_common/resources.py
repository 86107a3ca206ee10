"""What this process may use of the machine, and lending it to a computation."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from bssmf_kernels.runtime import blas, internals, threads
from bssmf_kernels.runtime.compiler import using_one_build as using_one_build
from bssmf_kernels.runtime.internals import timing_the_compiler as timing_the_compiler

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folder of each control group that limits this process, in version 1 or 2."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            # Controllers that share a mount may be listed in another order than its name has.
            for mount in {controllers, controllers and controller}:
                yield from (_CGROUPS / mount / folder for folder in (own, *own.parents))


def usable_cpus() -> int:
    """Return the CPUs in this process's affinity mask, capped by its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        limit = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(limit) == 2 and all(word.isdigit() for word in limit):
            counts.append(math.ceil(int(limit[0]) / int(limit[1])))
    # joblib and Dask give each of their workers its share through this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min([*counts, int(share)] if share.isdigit() else counts))


def _held_by(group: Path) -> int | None:
    """Return the bytes that all of a group's processes hold. Cached files give way on demand."""
    words = _words(group / "memory.stat")
    sizes = dict(zip(words[::2], words[1::2], strict=False))
    for private, shared in ("anon", "shmem"), ("total_rss", "total_shmem"):
        if private in sizes:
            return int(sizes[private]) + int(sizes.get(shared, 0))
    return None


def _memory_limits() -> Iterator[tuple[Path, int]]:
    """Yield each control group that limits this process's memory, with its limit in bytes."""
    for group in _control_groups("memory"):
        limit = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            yield group, int(limit[0])


def total_memory() -> int:
    """Return the bytes that the machine has, or the container's limit if that is less."""
    import psutil

    return min([int(psutil.virtual_memory().total), *(limit for _, limit in _memory_limits())])


def free_memory() -> int:
    """Return the bytes that are still to be had, within the container's limit."""
    import psutil

    free = [int(psutil.virtual_memory().available)]
    for group, limit in _memory_limits():
        free.append(limit - (_held_by(group) or psutil.Process().memory_info().rss))
    return max(min(free), 0)


def lacks_memory(needed: int) -> str | None:
    """Describe the shortage, if `needed` more bytes cannot be had."""
    if needed < 1 << 26 or needed <= (free := free_memory()):
        return None
    return f"needs about {needed / 1e9:,.2f} GB of memory, but {free / 1e9:,.2f} GB is free"


def check_room(needed: int, work: str, remedy: str) -> None:
    if shortage := lacks_memory(needed):
        raise MemoryError(f"{work} {shortage}. {remedy}")


def is_interactive() -> bool:
    """Say whether this is a notebook or a terminal."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def _say_compiling() -> None:
    print("bssmf: compiling kernels for this machine. Later runs reuse them.", file=sys.stderr)


@contextmanager
def computing(n_threads: int | None) -> Iterator[None]:
    """Give the kernels their threads, hold BLAS to one, and put both back afterwards.

    Without `n_threads`, they get Numba's count, as far as this process has the CPUs for it.
    """
    notice = internals.on_first_compile(_say_compiling) if is_interactive() else nullcontext()
    count = int(n_threads or min(usable_cpus(), threads.numba_count()))
    with threads.allow(count), blas.single_threaded(), notice:
        yield
