"""Working sets and shared axes are chosen from all the data, so blocks change nothing."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client

from bssmf import bssmf
from bssmf._blocks import base, opening
from tests.solvers.test_high_rank import SHORT, ratings, topics

X, SEEN = ratings()
SEEN[:, :60] |= np.random.default_rng(0).random((150, 60)) < 0.7  # These blocks list their holes.
HOLED = np.where(SEEN, X, np.nan)
CASES = {
    "counts": (topics()[0].toarray().astype(float), {"r": 24, "loss": "poisson"}),
    "gaps": (HOLED, {"r": 36}),
    "prior": (HOLED, {"r": 36, "prior": "learned"}),
    "complete": (X, {"r": 12, "sample_scale": True}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_memory_map_and_a_cluster_give_the_fit_of_the_array(
    name, mapped, workers, assert_same_model, monkeypatch
):
    monkeypatch.setattr(base, "BLOCK_ENTRIES", 9000)
    monkeypatch.setattr(opening, "KEPT_BYTES", 5000)
    data, options = CASES[name]
    expected = bssmf(data, **options, **SHORT)
    assert_same_model(bssmf(mapped(data), **options, **SHORT), expected, 1e-5)
    with Client(workers):
        found = bssmf(da.from_array(data, (-1, 60)), **options, **SHORT)
    assert_same_model(found, expected, 1e-5)
