import numba
import pytest

from bssmf_kernels.runtime import blas, threads


@pytest.fixture(autouse=True)
def _on_threads(monkeypatch):
    """Share out even the tiniest problem, so that the sharing is tested too.

    An index that is out of bounds is reported only by the serial build.
    """
    monkeypatch.setattr(threads, "HANDOVER", 1)
    with threads.allow(1 if numba.config.BOUNDSCHECK else 2), blas.single_threaded():
        yield
