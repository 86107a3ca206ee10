import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from bssmf._api.split import split_entries
from bssmf._data.labels import Labelled


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    values = rng.integers(0, 4, (10, 15)).astype(float)
    values.flat[rng.choice(150, 50, replace=False)] = np.nan
    values.flags.writeable = False
    return values


def stored(X):
    seen = ~np.isnan(X)
    return sparse.coo_array((X[seen], np.nonzero(seen)), shape=X.shape)


def with_nan(part):
    if isinstance(part, Labelled):
        return with_nan(part.matrix)
    if not sparse.issparse(part):
        return np.ma.filled(np.asanyarray(part), np.nan)
    entries, dense = part.tocoo(), np.full(part.shape, np.nan)
    dense[entries.row, entries.col] = entries.data
    return dense


FORMS = {
    "float32": lambda X: X.astype(np.float32),
    "fortran": np.asfortranarray,
    "masked": lambda X: np.ma.array(np.nan_to_num(X), mask=np.isnan(X)),
    "frame": pd.DataFrame,
    "coo": stored,
    "csc_matrix": lambda X: sparse.csc_matrix(stored(X)),
    "labelled": lambda X: Labelled(stored(X).tocsr(), np.arange(10), np.arange(15)),
}


def test_each_observed_entry_lands_on_exactly_one_side(X):
    train, test = split_entries(X, 0.2, 0)
    assert (np.isfinite(train).sum(), np.isfinite(test).sum()) == (80, 20)
    assert_array_equal(np.fmax(train, test), X)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gets_the_same_split_and_keeps_its_kind(X, form):
    data = FORMS[form](X)
    for part, expected in zip(split_entries(data, 0.2, 0), split_entries(X, 0.2, 0), strict=True):
        assert type(part) is type(data)
        assert_array_equal(with_nan(part), expected)
    assert_array_equal(with_nan(data), X)


def test_another_seed_gives_another_split(X):
    first, second = (np.isnan(split_entries(X, 0.2, seed)[1]) for seed in (0, 1))
    assert (first != second).any()


@pytest.mark.parametrize("fraction", [1e-9, 1 - 1e-9])
def test_neither_side_is_ever_empty(X, fraction):
    assert all(np.isfinite(part).any() for part in split_entries(X, fraction, 0))


@pytest.mark.parametrize("fraction", [0, 1, 10, np.nan, "0.1"])
def test_the_fraction_must_be_a_share(X, fraction):
    with pytest.raises(ValueError, match="test_fraction"):
        split_entries(X, fraction)


def test_a_duplicate_pair_cannot_leak_into_both_sides():
    with pytest.raises(ValueError, match=r"more than once, such as \(0, 1\)"):
        split_entries(sparse.coo_array(([4, 4, 1], ([0, 0, 1], [1, 1, 0]))))
