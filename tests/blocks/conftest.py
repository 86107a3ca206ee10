import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bssmf._blocks import base as blocks
from bssmf._model import fitted_of
from tests.processes import local_cluster


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Cut even the tests' matrices into several blocks."""
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 600)
    monkeypatch.setattr(blocks, "NARROWEST", 4)


@pytest.fixture
def mapped(tmp_path):
    def as_memory_map(array):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, array)
        return np.load(path, mmap_mode="r")

    return as_memory_map


@pytest.fixture
def assert_same_model():
    def check(found, expected, tolerance=1e-7):
        assert found.W.dtype == expected.W.dtype
        assert_allclose(found.W, expected.W, atol=tolerance * np.abs(expected.W).max())
        assert_allclose(found.H, expected.H, atol=tolerance * np.abs(expected.H).max())
        assert_allclose(found.history, expected.history, rtol=tolerance)
        assert_array_equal(found.a, expected.a)
        unseen = (
            np.sort(model.recommend_all(len(model.W)).positions) for model in (found, expected)
        )
        assert_array_equal(*unseen)
        if fitted_of(expected).posterior:
            row = 1 if expected.row_labels is None else expected.row_labels[1]
            columns = list(expected.recommend_all(1))
            deviations = (model.predict(row, columns, True)[1] for model in (found, expected))
            assert_allclose(*deviations, rtol=tolerance)

    return check


@pytest.fixture(scope="module")
def workers():
    """Two worker processes on loopback, with two threads each."""
    with local_cluster(n_workers=2, threads_per_worker=2, memory_limit="4GB") as cluster:
        yield cluster
