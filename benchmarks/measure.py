"""Clocks and scales."""

import tracemalloc


def peak_bytes(function):
    """Return the most that `function` holds at once. The kernels allocate only through NumPy."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
