"""References: from labelled cells, of any depth, and from another platform."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from bssmf import bssmf, load, mean_profiles, standard_errors
from bssmf._cli import main

TYPES = np.array(["B", "T", "NK"])


def planted(bias, n=8, depth=3e5, dispersion=None):
    """A tenth of the genes tell the types apart. In the others the types differ a little."""
    rng = np.random.default_rng(0)
    W = rng.lognormal(0, 1, (3000, 1)) * rng.lognormal(0, 0.2, (3000, 3))
    W[np.arange(300), np.arange(300) % 3] *= 10
    W, H = W / W.sum(axis=0), rng.dirichlet([2] * 3, n).T
    means = depth * W @ H * rng.lognormal(0, bias, (3000, 1))
    if dispersion:
        means *= rng.gamma(1 / dispersion, dispersion, means.shape)
    return rng.poisson(means), W, H


def fit(X, W, **options):
    return bssmf(X, 3, known_W=W, **{"loss": "poisson"} | options)


def cells_of(W):
    anndata = pytest.importorskip("anndata")
    kinds = np.arange(300) % 3
    counts = np.random.default_rng(1).poisson(W[:, kinds] * 3e4 * (1 + kinds))
    obs = pd.DataFrame({"celltype": TYPES[kinds]}, [f"c{j}" for j in range(300)])
    var = pd.DataFrame(index=[f"g{i}" for i in range(len(W))])
    return anndata.AnnData(sparse.csr_matrix(counts.T), obs, var)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix, pd.DataFrame])
def test_mean_profiles_leave_out_gaps_and_samples_without_a_label(form):
    X = np.array([[1, 8, 3, 99], [0, 4, 2, 99], [np.nan, 0, 6, 99]])
    found = mean_profiles(form(X), ["T", "B", "T", None])
    assert found.to_dict("list") == {"T": [2, 1, 6], "B": [8, 4, 0]}


def test_a_backed_anndata_gives_the_means_that_pandas_does(tmp_path, monkeypatch):
    cells = cells_of(planted(0)[1])
    cells.write_h5ad(tmp_path / "cells.h5ad")
    monkeypatch.setattr("bssmf._blocks.base.BLOCK_ENTRIES", 1000)
    backed = pytest.importorskip("anndata").read_h5ad(tmp_path / "cells.h5ad", backed="r")
    found, means = mean_profiles(backed, "celltype"), cells.to_df().groupby(TYPES.tolist() * 100)
    pd.testing.assert_frame_equal(found, means.mean().T[TYPES], check_column_type=False)


def test_groups_that_label_nothing_are_refused():
    with pytest.raises(ValueError, match="no label for any sample"):
        mean_profiles(np.ones((2, 2)), [None, None])


def test_the_command_finds_shares_of_cells_from_labelled_cells(tmp_path, capsys):
    _, W, H = planted(0)
    cells = cells_of(W)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    bulk = np.random.default_rng(2).poisson(1e6 * (W * [1, 2, 3]) @ H)
    pd.DataFrame(bulk, cells.var_names, list("abcdefgh"))[::-1].to_csv(tmp_path / "bulk.csv")
    words = ["fit", str(tmp_path / "bulk.csv"), "--samples", "columns", "-r", "3", "--json"]
    words += ["--known-w", str(tmp_path / "cells.h5ad"), "-o", str(tmp_path / "model.npz")]
    assert not main([*words, "--known-by", "celltype"])
    assert "share of cells" in json.loads(capsys.readouterr().out)["remarks"][0]
    np.testing.assert_allclose(load(tmp_path / "model.npz").H, H, atol=0.02)
    assert main([*words, "--known-by", "type"])
    assert "which has 'celltype'" in capsys.readouterr().err


def test_raw_sources_of_any_depth_give_shares_of_the_reads():
    X, W, H = planted(0)
    sources = np.random.default_rng(1).poisson(W * [1e6, 1e7, 1e8])
    model = fit(X, sources)
    np.testing.assert_allclose(model.H, H, atol=0.02)
    np.testing.assert_allclose(model.transform(X), model.H, atol=1e-3)
    assert "share of the reads" in repr(model)
    np.testing.assert_array_equal(fit(X, sources, check=False).W, sources)


@pytest.mark.parametrize("n", [1, 8])
def test_with_a_biased_reference_h_is_the_fit_of_the_informative_genes(n):
    X, W, _ = planted(0.7, n)
    model = fit(X, W)
    markers = model._fitted.notes["markers"]
    assert "900 informative" in repr(model)
    assert set(range(300)) <= set(markers)
    np.testing.assert_allclose(model.H, fit(X[markers], W[markers], check=False).H, atol=1e-3)
    np.testing.assert_array_equal(model.W, W)
    means = W @ model.H * model.sample_scale
    assert model.loss == pytest.approx(np.sum(X * np.log(X.clip(1) / means) - X + means), 1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"n": 1}, {"dispersion": 0.3}, {"n": 2, "dispersion": 0.3}, {"depth": 200}]
)
def test_noise_is_not_taken_for_a_bias(options):
    X, W, _ = planted(0, **options)
    np.testing.assert_array_equal(fit(X, W).H, fit(X, W, check=False).H)


def test_shallow_samples_keep_every_feature_despite_a_bias():
    X, W, _ = planted(0.7, n=200, depth=200)
    assert "informative" not in repr(fit(X, W))


def test_the_settings_repeat_a_fit_of_the_informative_genes():
    X, W, _ = planted(0.7)
    model = bssmf(X, 3, known_W=W)
    assert "informative" in repr(model)
    np.testing.assert_array_equal(bssmf(X, 3, known_W=W, **model.settings).H, model.H)


@pytest.mark.parametrize("samples", [True, False])
def test_a_saved_model_folds_in_by_the_same_genes(tmp_path, samples):
    X, W, _ = planted(0.7)
    X, W = (pd.DataFrame(one).rename(index="g{}".format) for one in (X, W))
    model = fit(X, W)
    model.save(tmp_path / "model.npz", samples=samples)
    loaded = load(tmp_path / "model.npz")
    assert "informative" in repr(loaded)
    np.testing.assert_allclose(loaded.transform(X[::-1]), model.H, atol=1e-3)
    with pytest.raises(ValueError, match="lacks the informative features"):
        loaded.transform(X.drop(X.index[model._fitted.notes["markers"]]))


def test_standard_errors_are_of_the_informative_genes_and_say_that_they_omit_the_bias():
    X, W, _ = planted(0.7)
    model = fit(X, W)
    with pytest.warns(UserWarning, match="omit that bias"):
        errors = standard_errors(model, X, 10, random_state=0)
    markers = model._fitted.notes["markers"]
    part = fit(X[markers], W[markers], check=False)
    expected = standard_errors(part, X[markers], 10, random_state=0)
    np.testing.assert_allclose(errors, expected, atol=1e-3)


def test_bulk_blood_is_within_14_points_with_a_reference_of_single_cells(data_folder):
    data = np.load(data_folder / "references/hoek.npz")
    H = bssmf(data["X"], 4, known_W=data["W"]).H
    assert np.sqrt(np.mean((data["groups"] @ H - data["truth"]) ** 2)) < 0.14
