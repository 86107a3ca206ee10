import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from bssmf import from_triplets, select_rank, split_columns

pytestmark = pytest.mark.filterwarnings("ignore::bssmf.ConvergenceWarning")


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    values = rng.uniform(2, 4, (30, 3)) @ rng.dirichlet([0.3] * 3, 60).T
    values.flags.writeable = False
    return values


@pytest.mark.parametrize("prior", [None, "learned"])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_true_rank_is_chosen(X, noise, prior):
    X = X + np.random.default_rng(1).normal(0, noise, X.shape)
    found = select_rank(X, [6, 1, 2, 3, 4], 1, 5, prior=prior, random_state=0)
    assert (found.best, found.errors.shape) == (3, (3, 5))
    assert "(best)" in repr(found).splitlines()[3]


def test_every_form_of_the_data_gets_the_same_folds(X):
    seen = np.random.default_rng(1).random(X.shape) < 0.8
    holed, junk = np.where(seen, X, np.nan), np.where(seen, X, 99)
    forms = [
        (pd.DataFrame(holed), {}),
        (np.ma.array(junk, mask=~seen), {}),
        (junk, {"mask": 2.0 * seen}),
        (from_triplets(*np.nonzero(seen), X[seen]), {}),
        (sparse.csr_array(junk), {"mask": sparse.csr_array(seen), "unstored": "zero"}),
    ]
    expected = select_rank(holed, [1], 1, 5, random_state=0).errors
    for form, options in forms:
        assert_allclose(select_rank(form, [1], 1, 5, random_state=0, **options).errors, expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ranks": []}, "empty"),
        ({"ranks": [32]}, "1 to 31"),
        ({"folds": 11}, "2 to 10"),
        ({"unstored": "zero"}, "dense sample"),
    ],
)
def test_what_cannot_be_done_is_refused(X, options, cause):
    with pytest.raises(ValueError, match=cause):
        select_rank(sparse.csr_array(X), **{"ranks": [2]} | options)


def test_new_columns_are_split_alike_whether_dense_or_labelled(X):
    dense = split_columns(X, 7, random_state=0)
    labelled = split_columns(from_triplets(*np.nonzero(X), X.ravel()), 7, random_state=0)
    for ours, theirs in zip(dense, labelled, strict=True):
        assert_array_equal(np.nan_to_num(ours), theirs.matrix.toarray())
    train, known, hidden = labelled
    assert sorted([*train.column_labels, *known.column_labels]) == list(range(60))
    assert_array_equal((known.matrix + hidden.matrix).toarray(), X[:, hidden.column_labels])
    assert_array_equal(np.isfinite(dense[2]).sum(axis=0), [6] * 7)
    with pytest.raises(ValueError, match="Leave some"):
        split_columns(X, 60)
