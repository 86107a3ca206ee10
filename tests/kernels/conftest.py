import pytest

from bssmf_kernels.runtime import blas, threads


@pytest.fixture(autouse=True)
def _on_threads(monkeypatch):
    """Share out even the tiniest problem, so that the sharing is tested too."""
    monkeypatch.setattr(threads, "HANDOVER", 1)
    with threads.allow(2), blas.single_threaded():
        yield
