import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from bssmf import bssmf, datasets, identifiability, metrics, nmf

RNG = np.random.default_rng(0)
W = RNG.random((30, 5))
H = RNG.dirichlet(np.full(5, 0.3), 2000).T
H = np.where(H > 0.05, H, 0) / np.where(H > 0.05, H, 0).sum(axis=0)
H = H[:, H.max(axis=0) < 0.8][:, :300]
X, FREE = W @ H, (5, -np.inf, np.inf)


@pytest.mark.parametrize("weight", [0.01, 0.1, 1])
def test_the_basis_is_recovered_without_a_pure_column(weight):
    assert identifiability.check_ssc(H).verdict == "yes"
    assert metrics.mrsa(bssmf(X, *FREE, min_volume=weight).W, W) < 1
    assert metrics.mrsa(bssmf(X, *FREE, random_state=0).W, W) > 1


@pytest.mark.parametrize("kind", reference.KINDS)
def test_both_solvers_reach_the_same_basis_and_report_the_plain_loss(kind):
    M = reference.weights(kind, X.shape)
    ours = bssmf(X, *FREE, M, min_volume=1, tol=1e-9)
    titan = bssmf(X, *FREE, M, min_volume=1, solver="titan", init=ours, max_iter=300, tol=0)
    assert_allclose(titan.W, ours.W, atol=2e-3)
    for model in ours, titan:
        assert model.loss == pytest.approx(reference.loss(X, M, *model))
        assert model.history[-2] == pytest.approx(model.loss, rel=0.01)


def test_the_weight_is_free_of_scale():
    small, large = (bssmf(X * k, *FREE, min_volume=0.5).W / k for k in (1e-5, 3e4))
    assert_allclose(small, large, atol=1e-6)


def test_models_that_could_shrink_without_end_refuse_it():
    with pytest.raises(ValueError, match="min_volume needs"):
        nmf(X, 2, min_volume=1)


@pytest.mark.parametrize("seed", range(5))
def test_the_documented_setting_unmixes_samson(data_folder, seed):
    pixels, spectra, _ = datasets.load_samson()
    model = bssmf(pixels / np.linalg.norm(pixels, axis=0), 3, 0, 1, min_volume=2, random_state=seed)
    assert metrics.spectral_angle(model.W, spectra) <= 0.06
