from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from benchmarks import lists
from benchmarks.measure import peak_bytes
from bssmf import bssmf, load, nmf, split_entries
from bssmf._model import fitted_of

X = lists.made_up((200, 900), 0.1, 0.6, seed=0)
TRAIN, TEST = split_entries(X, 0.2, 0)
QUICK = {"max_iter": 8, "tol": 0, "random_state": 0}


@pytest.fixture(scope="module")
def model():
    return bssmf(TRAIN, 6, prior="learned", random_state=0)


def recall(found):
    return lists.quality(found, TRAIN, TEST)[0]


def test_lists_find_as_much_as_tuned_ease_and_far_more_than_by_rating(model):
    ours = recall(model.recommend_all(by="interest").positions)
    assert ours > 0.98 * max(map(recall, lists.ease(TRAIN)))
    assert ours > 1.3 * recall(model.recommend_all().positions)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: bssmf(TRAIN, 3, prior=None, **QUICK),
        lambda: bssmf(TRAIN.sign(), 1, prior=None, **QUICK),
        lambda: bssmf(TRAIN.sign(), 3, unstored="missing", **QUICK),
        lambda: nmf(TRAIN.sign(), 3, unstored="zero", **QUICK),
    ],
    ids=["no prior", "clicks", "clicks with a prior", "clicks among zeros"],
)
def test_other_models_beat_the_most_rated_list(fit):
    found = fit().recommend_all(by="interest").positions
    assert recall(found) > 1.2 * recall(next(lists.most_rated(TRAIN)))
    assert not np.take_along_axis(TRAIN.T.toarray(), found, axis=1).any()


def test_one_list_is_that_of_all_and_an_exclusion_moves_the_rest_up(model):
    everyone = model.recommend_all(6, by="interest")
    rows, scores = zip(*model.recommend(5, 6, by="interest"), strict=True)
    assert_array_equal(rows, everyone.positions[5])
    assert_allclose(scores, everyone.scores[5], rtol=1e-4)
    assert [row for row, _ in model.recommend(5, 5, rows[0], by="interest")] == list(rows[1:])


@pytest.mark.parametrize(
    ("counts", "grades"),
    [([6, 11, 27, 34, 22], [0, 0, 1, 2, 3]), ([1, 0, 0, 0, 9], [0, 3]), ([1, 1, 1, 1], range(4))],
)
def test_a_rating_is_graded_by_the_quarter_that_its_middle_one_is_in(counts, grades):
    values = np.repeat(0.1 * np.arange(1, len(counts) + 1), counts)
    found = fitted_of(bssmf(sparse.diags_array(values), 1, **QUICK)).seen.grades
    assert_array_equal(found, np.repeat(grades, [count for count in counts if count]))


def test_a_stranger_gets_popular_rows(model):
    rows = [row for row, _ in model.recommend(10**6, 5, by="interest", unknown="average")]
    assert set(rows) <= set(np.argsort(-np.diff(TRAIN.indptr))[:25])


@pytest.mark.parametrize("by", ["rating", "interest"])
def test_new_columns_are_aligned_by_label_and_get_the_lists_of_their_twins(by):
    frame = pd.DataFrame(np.where(TRAIN.toarray(), TRAIN.toarray(), np.nan)).add_prefix("f", axis=0)
    model = bssmf(frame, 4, prior="learned", random_state=0)
    new = frame.iloc[::-1, :20].dropna(how="all").add_prefix("new")
    found, own = model.recommend_all(by=by, X_new=new), model.recommend_all(by=by)
    assert list(found) == list(new.columns)
    assert np.mean(found.positions == own.positions[:20]) > 0.9
    assert all(np.isnan(frame.loc[row, 3]) for row, _ in found["new3"])


def test_a_saved_model_gives_the_same_lists(model, tmp_path):
    model.save(tmp_path / "m.npz")
    ours, theirs = (one.recommend_all(by="interest") for one in (model, load(tmp_path / "m.npz")))
    assert_array_equal(ours.positions, theirs.positions)


def test_a_model_of_format_1_lists_all_that_is_unseen():
    old = load(Path(__file__).parents[1] / "released/1fc5e2a/model-version-1.npz")
    ours, rated = (old.recommend_all(1000, by=by).positions for by in ("interest", "rating"))
    assert_array_equal(np.sort(ours), np.sort(rated))


def test_many_ratings_are_all_graded_without_copies_of_their_values():
    rng = np.random.default_rng(0)
    many = sparse.random_array((2000, 2000), density=0.2, rng=0, format="csr")
    many.data = rng.integers(1, 5, many.nnz).astype(float)
    assert_array_equal(fitted_of(bssmf(many, 2, **QUICK)).seen.grades, many.tocsc().data - 1)
    assert peak_bytes(lambda: bssmf(many, 2, prior=None, **QUICK)) < 30 * many.nnz


def test_memory_is_far_below_an_array_of_items_by_users():
    wide = sparse.random_array((20_000, 20_000), density=2e-4, rng=0, format="csr")
    model = bssmf(wide, 2, **QUICK)
    bssmf(TRAIN, 2, **QUICK).recommend_all(by="interest")
    assert peak_bytes(lambda: model.recommend_all(by="interest")) < 20_000**2 / 2


def test_what_has_no_meaning_is_refused(model):
    with pytest.raises(ValueError, match="Choose from"):
        model.recommend(0, by="popularity")
    with pytest.raises(ValueError, match="stores only those"):
        bssmf(np.eye(4), 2).recommend(0, by="interest")


def test_the_zeros_of_dense_new_counts_are_unseen():
    model = bssmf(TRAIN, 2, loss="poisson", **QUICK)
    dense = model.recommend_all(by="interest", X_new=TRAIN[:, :5].toarray())
    assert_array_equal(dense.positions, model.recommend_all(by="interest").positions[:5])


def feedback(dislike, like, shown=0.3, neutral=None):
    """Even users like six tenths of the even items, and odd users of the odd ones."""
    rng = np.random.default_rng(0)
    items, users = np.nonzero(rng.random((60, 300)) < shown)
    draws, suits = rng.random(len(users)), users % 2 == items % 2
    rest = dislike if neutral is None else np.where(~suits & (draws < 0.1), dislike, neutral)
    return sparse.csr_array((np.where(suits & (draws < 0.6), like, rest), (items, users)))


def with_gaps(X):
    dense, entries = np.full(X.shape, np.nan), X.tocoo()
    dense[entries.coords] = entries.data
    return dense


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (feedback(0, 1), {}),
        (feedback(-1, 1), {}),
        (feedback(1, 5), {"prior": None}),
        (feedback(1, 5, neutral=3), {}),
        (feedback(0, 1), {"a": 0, "b": 1, "loss": "binomial"}),
        (feedback(0, 1), {"unstored": "zero"}),
        (with_gaps(feedback(0, 1)), {}),
        (with_gaps(feedback(0, 1, shown=0.7)), {}),
    ],
    ids=["0/1", "thumbs", "stars", "neutral", "binomial", "zeros", "dense", "mostly shown"],
)
def test_lists_follow_the_likes_where_those_are_few(X, options):
    model = bssmf(X, 2, random_state=0, **{"unstored": "missing"} | options)
    for new in None, X[:, :40], X[:, :8]:
        found = model.recommend_all(5, by="interest", X_new=new).positions
        assert np.mean(found % 2 == np.arange(len(found))[:, None] % 2) > 0.9


def test_a_user_whose_picks_lead_nowhere_gets_the_popular_rows():
    items = np.repeat(np.arange(8), np.arange(1, 9))  # Each user has one click.
    model = bssmf(sparse.csr_array((np.ones(36), (items, np.arange(36)))), 1)
    everyone = model.recommend_all(3)
    assert (everyone.scores > 0).all()
    assert everyone.positions[0].tolist() == list(dict(model.recommend(0, 3))) == [7, 6, 5]
    assert list(dict(model.recommend(0, among=[2, 4]))) == [4, 2]


def test_popularity_orders_predictions_that_are_all_0():
    counts = np.c_[np.tril(np.ones((20, 20))), np.zeros(20)]
    with pytest.warns(UserWarning, match="X"):
        model = bssmf(sparse.csr_array(counts), 2, loss="poisson", random_state=0)
    assert model.recommend(20, 2) == model.recommend_all(2)[20] == [(19, 0), (18, 0)]
