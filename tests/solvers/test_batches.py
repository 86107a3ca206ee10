"""Counts in batches, each of which multiplies each gene by a factor of its own."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import xlogy
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from bssmf import BSSMF, bssmf, identifiability, load, select_rank, standard_errors

RNG = np.random.default_rng(0)
LINES = RNG.gamma(1, 1, (200, 1)) * RNG.lognormal(0, 0.35, (200, 3))
FACTORS = RNG.lognormal(0, 0.6, (200, 3))
TYPES, CODES = RNG.integers(3, size=(2, 450))
BATCH = np.array(["drop", "plate", "well"])[CODES]
X = RNG.poisson(10 * LINES[:, TYPES] * FACTORS[:, CODES])
OPTIONS = {"random_state": 0, "n_init": 1}


def agreement(H, types):
    clusters = KMeans(len(set(types)), n_init=10, random_state=0).fit_predict(np.sqrt(H.T))
    return adjusted_rand_score(types, clusters)


def as_anndata(chosen=slice(None)):
    obs = pd.DataFrame({"kit": BATCH}, [f"cell{j}" for j in range(450)])
    return anndata.AnnData(sparse.csr_matrix(X.T), obs)[chosen].copy()


@pytest.fixture(scope="module")
def model():
    return bssmf(X, 3, batch=BATCH, **OPTIONS)


def test_the_components_follow_the_lines_and_the_factors_the_batches(model):
    assert agreement(model.H, TYPES) == 1
    assert agreement(bssmf(X, 3, loss="poisson", **OPTIONS).H, TYPES) < 0.1
    found = model.batch_effects[:, np.argsort(model.batch_labels)]
    assert np.median(np.abs(found / (FACTORS / FACTORS.mean(axis=1, keepdims=True)) - 1)) < 0.1


@pytest.mark.parametrize("depth", [1, 10**5])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_loss_is_that_of_the_product_times_the_factors(depth, form):
    model = bssmf(form(X * depth), 3, batch=BATCH, **OPTIONS)
    Y = model.reconstruct() * model.batch_effects[:, list(map(model.batch_labels.index, BATCH))]
    assert model.loss == pytest.approx(np.sum(xlogy(X, depth * X / Y) - X + Y / depth) * depth)


def test_every_form_of_x_gives_one_answer(model):
    chunks = da.from_array(X, chunks=(200, 100))
    for data, batch in (sparse.csc_array(X), BATCH), (chunks, BATCH), (as_anndata(), "kit"):
        assert_allclose(bssmf(data, 3, batch=batch, **OPTIONS).H, model.H, atol=1e-6)


def test_a_labelled_batch_is_aligned(model):
    cells = as_anndata()
    assert_allclose(bssmf(cells, 3, batch=cells.obs["kit"][::-1], **OPTIONS).H, model.H, atol=1e-6)


@pytest.mark.parametrize("samples", [True, False])
def test_a_saved_model_folds_in_its_own_batches(model, tmp_path, samples):
    model.save(tmp_path / "model.npz", samples=samples)
    found = load(tmp_path / "model.npz").transform(X[:, :9], batch=BATCH[:9])
    assert_allclose(found, model.H[:, :9], atol=0.02)


def test_a_new_batch_gets_factors_of_its_own():
    old = bssmf(as_anndata(CODES < 2), 3, batch="kit", **OPTIONS)
    assert agreement(old.transform(as_anndata()), TYPES) == 1


def test_a_checkpoint_resumes_and_knows_its_batches(model, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "fit.npz"}
    bssmf(X, 3, batch=BATCH, callback=lambda now: now.iteration == 2, **options)
    with pytest.raises(ValueError, match="another batch"):
        bssmf(X, 3, batch=BATCH[::-1], **options)
    assert_array_equal(bssmf(X, 3, batch=BATCH, **options).H, model.H)


def test_the_other_calls_take_batches(model):
    assert select_rank(X, [2, 3], batch=BATCH, folds=2, random_state=0).best == 3
    found = identifiability.stability(X, 3, batch=BATCH, n_runs=2, consensus=True, random_state=0)
    assert agreement(found.consensus.H, TYPES) == 1
    assert 0 < standard_errors(model, X, 3, random_state=0).mean() < 0.1
    assert agreement(BSSMF(3, batch=BATCH, **OPTIONS).fit_transform(X.T).T, TYPES) == 1
    cells = as_anndata()
    assert agreement(BSSMF(3, batch="kit", **OPTIONS).fit(cells).transform(cells).T, TYPES) == 1
    assert agreement(bssmf(X, 3, batch=BATCH, prior="learned", **OPTIONS).H, TYPES) == 1


def test_many_cells_in_batches_begin_on_a_subsample():
    types, codes = np.random.default_rng(1).integers(3, size=(2, 32_000))
    counts = RNG.poisson(10 * LINES[:60, types] * FACTORS[:60, codes])
    found = bssmf(counts, 3, batch=codes, random_state=0)
    assert found.n_iter < 8
    assert adjusted_rand_score(types, found.H.argmax(axis=0)) > 0.99


def test_the_command_takes_a_column_or_a_file(command, tmp_path):
    as_anndata().write_h5ad(cells := tmp_path / "cells.h5ad")
    (kits := tmp_path / "kits.txt").write_text("\n".join(BATCH))
    for batch in "kit", kits:
        command("fit", cells, "-r", 3, "--batch", batch, "--holdout", 0.1, "-o", tmp_path / "m.npz")
        assert agreement(load(tmp_path / "m.npz").H, TYPES) == 1
    lines = command("transform", tmp_path / "m.npz", cells, "--batch", "kit").out.splitlines()
    assert agreement(np.array([line.split(",")[1:] for line in lines[1:]], float).T, TYPES) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"batch": BATCH[1:]}, "449 values"),
        ({"batch": "kit"}, "names no column"),
        ({"batch": [None, *BATCH[1:]]}, "no label for 1"),
        ({"batch": BATCH, "loss": "squared"}, "batch is for counts"),
        ({"batch": BATCH, "loss": "negative_binomial"}, "Poisson loss"),
        ({"batch": BATCH, "mask": X < 50}, "all the counts"),
    ],
)
def test_what_cannot_be_done_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        bssmf(X, 3, **options)


def test_new_samples_need_their_batches(model):
    with pytest.raises(ValueError, match="give the new samples' too"):
        model.transform(X)


@pytest.mark.slow
def test_types_that_only_one_species_has_stay_apart(data_folder):
    cells = np.load(data_folder / "batches/pancreas.npz")
    types, species = cells["truth"], cells["batch"]
    lacking = np.where(species == "mouse", types == "alpha", types == "macrophage")
    for kept in slice(None), ~lacking:
        found = bssmf(cells["X"][:, kept], 5, batch=species[kept], random_state=0)
        assert agreement(found.H, types[kept]) >= 0.97
