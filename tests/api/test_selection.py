import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import reference
from bssmf import from_triplets, select_rank, split_columns
from bssmf._api import folds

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


def test_an_error_that_still_falls_is_not_called_best(X):
    found = select_rank(X, [1, 2], 1, 5, random_state=0)
    assert (found.best, found.still_falling) == (2, True)
    assert "still falls" in repr(found)
    assert "(best)" not in repr(found)
    assert not select_rank(X, [2], 1, 5, random_state=0).still_falling


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_planted_topics_recur_between_the_halves_and_spare_ones_do_not(form):
    counts = reference.counts(200, 400, 3)[0]
    found = select_rank(form(counts), [2, 3, 4, 6], loss="poisson", folds=2, random_state=0)
    assert (found.best, found.recurring[1]) == (3, 3)
    assert found.recurring[2] < 4
    assert found.recurring[3] < 5


def test_a_rank_that_half_the_samples_cannot_have_does_not_recur(X):
    assert select_rank(X[:, :7], [2, 4], 1, 5, random_state=0).recurring[1] == 0


def test_a_grown_fit_has_not_seen_its_held_out_counts(monkeypatch):
    fits, fit = [], folds.solved

    def noted(posed):
        fits.append((posed.given.X, posed.runs.init, fit(posed)))
        return fits[-1][2]

    monkeypatch.setattr(folds, "solved", noted)
    select_rank(reference.counts()[0], [2, 3, 4], loss="poisson", folds=2, random_state=0)
    grown = [(X, init) for X, init, _ in fits if init != "auto"]
    assert len(grown) == 8
    for X, init in grown:
        assert [data is X for data, _, (model, _) in fits if model.W is init.W] == [True]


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
    expected = select_rank(holed, [1], 1, 5, prior=None, random_state=0).errors
    for form, options in forms:
        options["prior"] = None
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


def test_labels_in_known_H_name_the_columns_of_known_W_in_each_fold():
    import pandas as pd

    rng = np.random.default_rng(0)
    W, H = rng.random((30, 2)), rng.dirichlet([1, 1], 40).T
    H[:, :2] = np.eye(2)
    known = {"known_W": pd.DataFrame(W, columns=["T", "B"]), "known_H": ["T", "B"] + [None] * 38}
    assert select_rank(W @ H, [2, 3], 0, 1, random_state=0, **known).best == 2
