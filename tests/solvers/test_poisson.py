import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

import reference
from bssmf import BSSMF, bssmf, identifiability, load, metrics, mf, nmf, plot, read, select_rank
from bssmf._blocks import base as blocks
from bssmf._data.counts import divided_counts

X, TOPICS, SHARES = reference.counts()
FIT = {"loss": "poisson", "random_state": 0}


@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize("form", reference.FORMS)
def test_every_form_reaches_a_stationary_point_and_reports_its_likelihood(form, kind):
    M = reference.weights(kind, X.shape)
    model = bssmf(r=3, tol=1e-13, **{"unstored": "missing"} | reference.FORMS[form](X, M), **FIT)
    W, amounts, Y = model.W, model.H * model.sample_scale, model.reconstruct()
    assert_allclose([*W.sum(axis=0), *model.H.sum(axis=0)], 1)
    assert_allclose(Y, W @ amounts)
    assert model.loss == pytest.approx(reference.poisson_loss(X, M, Y))
    assert model.log_likelihood == pytest.approx((M * stats.poisson.logpmf(X, Y)).sum())
    slopes = M * (1 - X / Y)
    assert_allclose(np.minimum(W, slopes @ amounts.T), 0, atol=1e-2)
    assert_allclose(np.minimum(amounts, W.T @ slopes), 0, atol=1e-3)


@given(
    st.integers(0, 10**6), st.sampled_from(["scale", "simplex", "nmf"]), st.sampled_from([1, 10**9])
)
def test_the_loss_never_rises_and_is_finite_with_empty_cells_and_genes(seed, model, size):
    rng = np.random.default_rng(seed)
    data = size * rng.poisson(rng.gamma(0.3, 5, rng.integers(3, 15, 2)))
    data[0], data[:, 0], data[1, 1] = 0, 0, size
    options = FIT | {"max_iter": 20, "tol": 0}
    rank, data = int(rng.integers(1, min(data.shape))), sparse.csr_array(data)
    found = (
        nmf(data, rank, **options)
        if model == "nmf"
        else bssmf(data, rank, sample_scale=model == "scale", **options)
    )
    assert (np.diff(found.history) <= 0).all()
    assert min(found.W.min(), found.H.min()) >= 0
    Y = np.maximum(found.reconstruct(), 1e-300)
    assert found.loss == pytest.approx(
        reference.poisson_loss(data.toarray(), 1, Y), abs=1e-4 * size
    )


def test_the_topics_and_their_number_are_found():
    data, W, H = reference.counts(100, 300)
    model = bssmf(sparse.csr_array(data), 3, **FIT)
    order = metrics.match_columns(model.W, W)
    assert metrics.spectral_angle(model.W, W) < 0.05
    assert metrics.rmse(H, model.H[order]) < 0.05
    assert_allclose(model.sample_scale, data.sum(axis=0), rtol=1e-2)
    selection = select_rank(sparse.csr_array(data), [1, 2, 3, 6], **FIT)
    assert (selection.best, selection.measure) == (3, "deviance")


def test_blocks_a_checkpoint_and_a_given_start_change_nothing(tmp_path, monkeypatch):
    options = FIT | {"max_iter": 6, "tol": 0}
    whole = bssmf(sparse.csr_array(X), 3, **options)
    bssmf(X, 3, checkpoint=tmp_path / "c", callback=lambda now: now.iteration == 3, **options)
    assert_allclose(bssmf(X, 3, checkpoint=tmp_path / "c", **options).history, whole.history)
    assert bssmf(X, 3, init=tuple(whole), **options).history[0] < 1.001 * whole.loss
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 200)
    monkeypatch.setattr(blocks, "NARROWEST", 4)
    chunks = dask.array.from_array(X, (30, 9)).map_blocks(sparse.csr_array)
    assert_allclose(bssmf(chunks, 3, **options).W, whole.W, atol=1e-8)


def test_a_saved_model_keeps_its_scales_and_takes_a_word_that_no_topic_has(tmp_path):
    model = bssmf(np.r_[X, np.zeros((1, 40))], 3, tol=1e-12, **FIT)
    model.save(tmp_path / "model")
    new = sparse.csr_array(np.c_[np.r_[X[:, :2], [[0, 1]]], np.zeros(31)])
    for again in load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert again.predict(3, 4) == pytest.approx(model.reconstruct()[3, 4])
        H = again.transform(new)
        assert_allclose(H[:, :2], model.H[:, :2], atol=0.02)
        assert_allclose(H.sum(axis=0), 1)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_the_test_parts_of_counts_add_up_to_them(form):
    data = X + 0.5 * (X > 3)
    pairs = list(divided_counts(form(data), "zero", 0.25, np.random.default_rng(0)))
    assert all(sparse.issparse(side) == (form is not np.asarray) for side in pairs[0])
    sides = np.array([[sparse.csr_array(side).toarray() for side in pair] for pair in pairs])
    assert_array_equal(sides.sum(axis=1), [data] * 4)
    assert_array_equal(sides[:, 1].sum(axis=0), data)
    assert_allclose(sides[:, 1].sum(axis=(1, 2)) / data.sum(), 0.25, atol=0.02)


def test_a_topics_own_word_outranks_a_common_one_and_one_that_was_seen_once():
    rates = pd.DataFrame(
        {"a": [500, 40, 0, 0], "b": [450, 0, 40, 0]}, ["the", "goal", "vote", "typo"]
    )
    data = pd.DataFrame(
        np.random.default_rng(0).poisson(rates.to_numpy().repeat(20, 1)), rates.index
    )
    data.loc["typo", 0] = 1
    top = bssmf(data, 2, known_H=["a"] * 20 + ["b"] * 20, **FIT).top_features(1)
    assert top.to_dict("list") == {"a": ["goal"], "b": ["vote"]}


def test_the_estimator_follows_a_count_vectorizer():
    texts = ["goal team match", "team goal goal", "vote law party", "law vote vote"] * 3
    pipeline = make_pipeline(CountVectorizer(), BSSMF(2, **FIT)).fit(texts)
    shares = pipeline.transform(["goal team", "law party", "unheard"])
    assert_allclose(shares[:2] @ shares[:2].T, np.eye(2), atol=1e-3)
    assert_allclose(shares.sum(axis=1), 1)
    assert pipeline.score(texts) == pytest.approx(-2 * pipeline[-1].model_.loss / 72, rel=1e-3)


def test_true_programs_recur_and_their_consensus_is_as_good_as_the_best_run():
    data, W, _ = reference.counts(100, 200)
    found = identifiability.stability(data, 3, n_runs=4, consensus=True, **FIT)
    assert found.recurrence.min() == 1
    assert metrics.spectral_angle(found.consensus.W, W) < 0.06
    assert found.consensus.loss == pytest.approx(found.model.loss, rel=1e-3)
    assert len(plot.stability(found).get_offsets()) == 9
    noise = np.random.default_rng(0).poisson(2, (100, 200))
    assert identifiability.stability(noise, 6, n_runs=4, **FIT).recurrence.mean() < 0.5


def test_what_are_not_counts_is_refused_or_doubted():
    with pytest.raises(ValueError, match=r"negative value.*layers\['counts'\]"):
        bssmf(X - 1, 2, **FIT)
    with pytest.warns(UserWarning, match=r"scaled or logged.*raw\.X"):
        bssmf(np.log1p(X), 2, **FIT)
    with pytest.raises(ValueError, match="only bound"):
        bssmf(X, 2, 0, 9, **FIT)
    with pytest.raises(ValueError, match=r"mf\(\) does not combine"):
        mf(X, 2, **FIT)


def test_on_blood_cells_it_passes_the_published_fit(data_folder):
    cells = read(data_folder / "pbmc" / "pbmc.h5ad")
    fits = [bssmf(cells, 6, loss="poisson", random_state=seed) for seed in range(5)]
    assert sum(fit.log_likelihood > -8_689_500 for fit in fits) >= 4
    assert {"CD3D", "CD79A", "GNLY", "LYZ"} <= set(
        map(cells.titles.get, fits[0].top_features(5).stack())
    )
