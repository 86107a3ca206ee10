"""The CPU that Numba compiles for: this machine's, unless Numba's settings name another."""

from llvmlite import binding
from numba import config


def name() -> str:
    return str(binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME)


def features() -> str:
    """Return LLVM's list, such as "+avx2,-avx512f"."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on some systems.
        return ""
