"""A model in service: updates, similar rows, candidates, threads and files."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import integers
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import sparse

from benchmarks import lists
from benchmarks.measure import peak_bytes
from bssmf import bssmf, from_triplets, load, metrics, mf, nmf, split_entries
from bssmf._data.labels import Labelled
from bssmf._data.pattern import Pattern
from bssmf._fields.ratings.new_entries import NewEntries
from bssmf._model import as_factorization, fitted_of
from bssmf._solvers.learned.columns import infer_listed
from bssmf._solvers.learned.noise import NoiseLevels
from bssmf._solvers.learned.row_prior import RowPrior
from bssmf_kernels.layout import pack

X = lists.made_up((150, 400), 0.2, 0.6, seed=0)
TRAIN = split_entries(X, 0.2, 0)[0]
OLD, NEW = split_entries(TRAIN, 0.3, 0)
PRIOR = {"prior": "learned", "random_state": 0}


def labelled(matrix):
    entries = matrix.tocoo()
    return from_triplets(np.char.add("i", entries.row.astype(str)), entries.col, entries.data)


def error(model, test):
    return metrics.rmse(test.data, model.predict(test.row, test.col, unknown="average"))


@pytest.fixture(scope="module")
def model():
    return bssmf(labelled(OLD), 6, 1, 5, **PRIOR)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X: bssmf(X, 6, 1, 5, **PRIOR),
        lambda X: bssmf(X.astype("f4"), 8, 1, 5, bounds_on="predictions", **PRIOR),
        lambda X: bssmf(X, 36, 1, 5, row_features=np.arange(X.shape[0]) % 3, **PRIOR),
        lambda X: nmf(X, 6, **PRIOR),
        lambda X: mf(X, 6, **PRIOR),
    ],
    ids=["plain", "bounded predictions", "high rank, features", "nmf", "mf"],
)
def test_an_update_with_new_rows_and_columns_gains_much_of_what_a_new_fit_does(fit, tmp_path):
    train, test = split_entries(lists.made_up((300, 800), 0.2, 0.6, seed=0), 0.2, 0)
    first = split_entries(train, 0.1, 0)[0][:-5, :-40]  # All of it is a fifth more.
    before, kept = fit(first), first.copy()
    kept.resize(train.shape)
    state = pickle.dumps(before)
    before.update(train - kept).save(tmp_path / "model")
    after = load(tmp_path / "model")
    assert pickle.dumps(before) == state
    was, now, anew = (error(one, test.tocoo()) for one in (before, after, fit(train)))
    assert was - now > 0.6 * (was - anew) > 0
    assert after.predict(0, 0, return_std=True)[1] < before.predict(0, 0, return_std=True)[1]
    assert (after.a.min() <= after.reconstruct()).all()
    for by in "rating", "interest":
        listed = after.recommend_all(by=by).positions
        assert not np.take_along_axis(train.T.toarray(), listed, axis=1).any()


def test_what_has_no_new_entries_stays_as_it_was(model):
    after = model.update(from_triplets(["i3", "fresh"], ["7", "9000"], [5, 1]))
    assert (after.row_labels[-1], after.column_labels[-1]) == ("fresh", 9000)
    assert_array_equal(np.flatnonzero((after.H[:, :-1] != model.H).any(axis=0)), [7])
    assert_array_equal(model.row_labels[(after.W[:-1] != model.W).any(axis=1)], ["i3"])
    assert_allclose(after.H.sum(axis=0), 1)


def test_the_rows_prior_after_updates_is_that_of_the_whole_pattern(model, tmp_path):
    model.update(labelled(NEW[:, :300])).save(tmp_path / "model")
    after = fitted_of(load(tmp_path / "model").update(labelled(NEW)))
    kept, seen = after.posterior.row_prior, after.seen.by_column().toarray().astype(float)
    assert_array_equal(kept.counts, seen.sum(axis=0))
    sums = seen.T @ (seen @ after.posterior.projection.vectors * seen.sum(axis=1)[:, None] ** -0.75)
    assert_allclose(kept.sums, sums @ kept.prior.coefficients[2:], atol=1e-4)


def test_learning_the_rows_prior_does_not_copy_their_covariances():
    rng, (m, r) = np.random.default_rng(0), (4000, 40)
    features, W = np.c_[np.ones(m), rng.random((m, 2))], rng.random((m, r))
    covariances = np.tile(pack(np.eye(r), W.dtype), (m, 1))
    learn = partial(RowPrior.learned, features, np.arange(m) % 50, W, covariances)
    assert peak_bytes(learn) < covariances.nbytes / 2


@given(*[arrays(np.int8, (5, 4), elements=integers(-2, 3))] * 2)
def test_a_pattern_plus_entries_is_their_union_with_the_later_grades(old, new):
    def pattern(grades):
        rows, columns = np.nonzero(grades >= 0)
        return Pattern.at(rows, columns, grades[rows, columns], grades.shape)

    expected = np.where(new >= 0, new, old), np.where(old >= 0, -1, new)
    for found, grades in zip(pattern(old).plus(pattern(new)), expected, strict=True):
        assert_equal(astuple(found), astuple(pattern(grades)))


def test_a_new_item_is_listed_beside_its_twin_without_learning_the_picks_again(model, monkeypatch):
    users = OLD[[2]].tocoo()
    model.recommend(0, by="interest")
    monkeypatch.setattr("bssmf._fields.ratings.lists.learn_item_item", None)
    after = model.update(from_triplets(["twin"] * users.nnz, users.col, users.data))
    assert after.similar("twin", 1)[0][0] == "i2"


def test_a_user_who_picked_only_what_nobody_else_has_gets_the_average_interests(model):
    model.recommend(0, by="interest")
    after = model.update(from_triplets(["unheard of"], [-1], [5]))
    alone, with_all = after.recommend(-1, by="interest"), after.recommend_all(by="interest")[-1]
    stranger = dict(after.recommend(-2, 20, by="interest", unknown="average"))
    assert min(score for _, score in alone) > 0
    assert list(dict(alone)) == list(dict(with_all))
    assert dict(alone).keys() <= stranger.keys()


def test_a_known_user_who_comes_as_new_data_gets_nothing_that_they_rated(model):
    listed = model.recommend_all(1000, X_new=labelled(NEW[:, :3]))
    for user in range(3):
        assert len(listed[user]) == len(model.W) - TRAIN[:, [user]].nnz


@pytest.mark.parametrize("by", ["rating", "interest"])
@pytest.mark.parametrize("bounds_on", ["components", "predictions"])
@pytest.mark.parametrize("count", [1, 5])
def test_a_few_new_users_get_the_lists_that_they_would_among_many(by, bounds_on, count):
    model = bssmf(OLD, 6, 1, 5, bounds_on=bounds_on, **PRIOR)
    few, many = (model.recommend_all(by=by, X_new=TRAIN[:, :stop]) for stop in (count, 40))
    assert_array_equal(few.positions, many.positions[:count])
    assert_allclose(few.scores, many.scores[:count], rtol=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("weighed", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_folding_in_a_few_columns_agrees_with_transform(dtype, weighed, shared):
    fitted = fitted_of(bssmf(OLD.astype(dtype), 6, 1, 5, **PRIOR))
    noise = np.random.default_rng(0).uniform(0.5, 2, sum(OLD.shape))
    posterior = replace(
        fitted.posterior,
        levels=NoiseLevels(noise[:150], noise[150:], 5.0, weighed),
        row_covariances=fitted.posterior.row_covariances[: 1 if shared else None],
    )
    lines = NewEntries.of(TRAIN[:, :5]).by_column(5, fitted.W.dtype)
    expected = as_factorization(replace(fitted, posterior=posterior)).transform(TRAIN[:, :5])
    assert_allclose(
        infer_listed(lines, fitted.W, fitted.mixtures, posterior).T, expected, atol=1e-4
    )


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
@pytest.mark.parametrize("dtype", ["i1", "f4", "f8"])
def test_a_new_user_gets_one_list_from_any_form_of_the_ratings(model, form, dtype):
    frame = pd.DataFrame({"ann": [5, 1, 4, np.nan]}, ["i9", "i10", "i3", "i4"])
    expected = model.recommend_all(by="interest", X_new=frame)["ann"]
    assert model.recommend_all(by="interest", X_new=frame.dropna())["ann"][0][0] == expected[0][0]
    column = sparse.csr_array(frame.fillna(0).to_numpy(dtype)).asformat(form)
    new = Labelled(column, frame.index.to_numpy(), np.array(["ann"]))
    rows, scores = zip(*model.recommend_all(by="interest", X_new=new)["ann"], strict=True)
    assert list(rows) == [row for row, _ in expected]
    assert_allclose(scores, [score for _, score in expected], rtol=1e-4)


@pytest.mark.parametrize(
    ("rows", "cause"), [([3, 150], "malformed"), ([-1, 3], "malformed"), ([3, 3], "more than once")]
)
def test_a_damaged_column_is_refused(rows, cause):
    column = sparse.csc_array(([5.0, 4.0], [1, 2], [0, 2]), (150, 1))
    column.indices[:] = rows
    with pytest.raises(ValueError, match=cause):
        bssmf(OLD.sign(), 1).recommend_all(X_new=column)


@pytest.mark.parametrize("by", ["rating", "interest"])
def test_candidates_keep_their_order_and_their_scores(model, by):
    whole, among = model.recommend(5, 1000, by=by), set(model.row_labels[::4].tolist())
    assert (
        model.recommend(5, 7, by=by, among=among) == [one for one in whole if one[0] in among][:7]
    )
    assert model.recommend(5, by=by, among=[]) == []
    with pytest.raises(KeyError, match="'nothing'"):
        model.recommend(5, by=by, among=["nothing"])


def test_similar_rows_are_those_that_the_same_columns_pick():
    rng = np.random.default_rng(0)
    picked = (np.arange(60)[:, None] % 3 == np.arange(300) % 3) & (rng.random((60, 300)) < 0.4)
    model = bssmf(sparse.csr_array(picked.astype(float)), 1)
    for row in 0, 1, 2:
        rows, scores = zip(*model.similar(row), strict=True)
        assert row not in rows
        assert {other % 3 for other in rows} == {row}
        assert list(scores) == sorted(scores, reverse=True)


def test_clicks_are_listed_by_interest_and_can_be_updated():
    model = bssmf(OLD[:, :300].sign(), 1)
    assert model.recommend(0) == model.recommend(0, by="interest")
    with pytest.raises(ValueError, match="same value"):
        model.recommend_all(by="rating")
    after = model.update(NEW.sign())
    assert after.recommend(399) == after.recommend(399, by="interest") != after.recommend(398)


def test_threads_share_a_model_that_is_ready_when_it_is_loaded(model, tmp_path, monkeypatch):
    bssmf(labelled(OLD), 6, 1, 5, **PRIOR).save(tmp_path / "model")
    expected = [model.recommend(user, by="interest") for user in range(200)]
    monkeypatch.setattr("bssmf._fields.ratings.lists.learn_item_item", None)
    loaded = load(tmp_path / "model")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda j: loaded.recommend(j, by="interest"), range(200))) == expected


def test_a_model_of_format_1_can_be_updated():
    old = load(Path(__file__).parents[1] / "released/1fc5e2a/model-version-1.npz")
    after = old.update(pd.DataFrame({105: [0.9]}, ["f3"]))
    assert after.predict("f3", 105) > old.predict("f3", 105)


def test_what_cannot_be_taken_in_is_refused(model):
    with pytest.raises(ValueError, match="prior='learned'"):
        bssmf(OLD, 2, prior=None, max_iter=1, tol=0).update(NEW)
    with pytest.raises(KeyError, match="swapped"):
        model.update(from_triplets([1, 2], ["i1", "i2"], [3, 4]))
    with pytest.raises(ValueError, match="without labels"):
        model.update(np.ones((3, 3)))
    with pytest.raises(ValueError, match="infinite"):
        model.update(pd.DataFrame({7: [np.inf]}, ["i3"]))
    with pytest.raises(ValueError, match=r"outside.*check=False"):
        model.update(from_triplets(["i3"], [7], [50]))


def test_the_command_updates_a_model_and_serves_its_new_user(command):
    entries = OLD.tocoo()
    table = pd.DataFrame({"user": entries.col, "item": entries.row, "rating": entries.data})
    table.to_csv("old.csv", index=False)
    Path("new.csv").write_text("user,item,rating\nann,1,5\nann,2,4\n7,999,3\n")
    Path("stock.txt").write_text("1\r\n3\r\n\r\n999\r\n")
    command("fit", "old.csv", "-r4", "-o", "model")
    said = command("update", "model", "new.csv", "-o", "model").out
    assert "3 entries, with 1 new features and 1 new samples" in said
    lines = command("recommend", "model", "ann", "--among", "stock.txt").out.split()[1:]
    assert {line.split(",")[0] for line in lines} == {"3", "999"}
    assert len(command("similar", "model", "1", "-n3").out.split()) == 4
