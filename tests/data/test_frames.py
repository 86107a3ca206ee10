import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reference
from bssmf import bssmf, select_rank, split_entries

X = reference.mixtures()[0]
FIT = reference.FITS["auto"]


def frames(fill):
    dense = pd.DataFrame(np.where(X > 0.5, X, fill))
    return dense, dense.astype({j: pd.SparseDtype(float, fill) for j in range(1, 40)})


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_sparse_frame_is_fitted_as_its_values_without_becoming_dense(fill, monkeypatch):
    dense, frame = frames(fill)
    expected = bssmf(dense, **FIT)
    mixtures = expected.transform(dense)
    monkeypatch.setattr("bssmf._data.forms.as_dense", None)
    assert_allclose(bssmf(frame, **FIT).W, expected.W, atol=1e-8)
    assert_allclose(expected.transform(frame), mixtures, atol=1e-6)


@pytest.mark.parametrize("fill", [0, np.nan, 0.25])
def test_a_sparse_frame_is_split_as_its_values(fill):
    trains = [split_entries(frame, 0.2, 0)[0] for frame in frames(fill)]
    assert_allclose(*trains)
    assert isinstance(trains[1][3].dtype, pd.SparseDtype) == np.isnan(fill)
    options = {"max_iter": 3, "tol": 0, "random_state": 0}
    assert_allclose(*(select_rank(frame, [2], **options).errors for frame in frames(fill)))
