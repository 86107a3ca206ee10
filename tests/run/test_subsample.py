"""A large fit begins on a subsample, and a start may be W alone."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from bssmf import bssmf, nmf

CELLS, RARE = 32_000, 32


def best_correlations(found, truth):
    return np.corrcoef(truth, found)[: len(truth), len(truth) :].max(axis=1)


@pytest.fixture(scope="module")
def cells():
    """Three programs, and a fourth type in a thousandth of the cells."""
    rng = np.random.default_rng(0)
    W = rng.dirichlet([0.1] * 120, 4).T
    H = np.r_[rng.dirichlet([0.2] * 3, CELLS).T, np.zeros((1, CELLS))]
    H[:, -RARE:] = np.eye(4)[:, 3:]
    return sparse.csc_array(rng.poisson(300 * W @ H)), H


@pytest.fixture(scope="module")
def model(cells):
    return bssmf(cells[0], 4, random_state=0)


def test_few_iterations_on_all_cells_reach_the_loss_of_a_whole_fit(cells, model):
    whole = bssmf(cells[0], 4, tol=1e-6, random_state=0)
    assert model.n_iter < 6 < whole.n_iter
    assert model.loss < 1.001 * whole.loss


@pytest.mark.parametrize("seed", range(3))
def test_a_type_of_a_thousandth_of_the_cells_is_found(cells, seed):
    assert best_correlations(bssmf(cells[0], 4, random_state=seed).H, cells[1]).min() > 0.98


def test_the_result_is_the_same_on_any_threads_and_in_blocks(cells, model):
    X = cells[0]
    assert_array_equal(bssmf(X, 4, random_state=0, n_threads=1).H, model.H)
    chunks = da.from_array(sparse.csr_matrix(X), chunks=(120, 9000), asarray=False)
    assert_allclose(bssmf(chunks, 4, loss="poisson", random_state=0).H, model.H, atol=1e-3)


def test_a_checkpoint_resumes_to_the_same_result(cells, model, tmp_path):
    options = {"random_state": 0, "checkpoint": tmp_path / "fit.npz"}
    bssmf(cells[0], 4, callback=lambda now: True, **options)
    assert_array_equal(bssmf(cells[0], 4, **options).H, model.H)


def test_many_snps_are_searched_by_default_and_end_no_higher_than_one_start():
    rng = np.random.default_rng(0)
    P = rng.beta(20, 20, (16_000, 3))
    Q = rng.dirichlet([0.2] * 3, 60).T
    X = rng.binomial(2, P @ Q).astype(np.int8)
    found = bssmf(X, 3, 0, 2, loss="binomial", random_state=0)
    assert found.settings["n_init"] == "search"
    assert found.loss <= bssmf(X, 3, 0, 2, loss="binomial", n_init=1).loss * (1 + 1e-7)
    assert best_correlations(found.H, Q).min() > 0.98


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (bssmf, {"a": 0, "b": 50}),
        (bssmf, {"a": 0, "b": 50, "solver": "titan", "max_iter": 300, "tol": 0}),
        (bssmf, {"a": 0, "b": 50, "loss": "binomial"}),
        (bssmf, {"loss": "poisson"}),
        (nmf, {"loss": "squared"}),
    ],
)
def test_a_start_from_w_alone_keeps_its_components_in_their_order(fit, options):
    rng = np.random.default_rng(0)
    W, H = rng.uniform(1, 49, (40, 3)), rng.dirichlet([0.3] * 3, 90).T
    found = fit(np.rint(W @ H), 3, init=(W, None), **options)
    assert np.diag(np.corrcoef(found.W.T, W.T), 3).min() > 0.98
