"""Known sources and one unknown, from a single sample up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

from bssmf import bssmf


def mixed(profiles, n, seed):
    """Return sinks, all but the last source as raw counts, and the true shares."""
    rng = np.random.default_rng(seed)
    sources = profiles[:, rng.choice(profiles.shape[1], 5, replace=False)]
    sources, H = sources / sources.sum(axis=0), rng.dirichlet(np.ones(5), n).T
    known = rng.multinomial([20_000, 30_000, 40_000, 50_000], sources.T[:4]).T
    return rng.multinomial(20_000, (sources @ H).T).T, known, H


def error(profiles, n):
    cases = (mixed(profiles, n, seed) for seed in range(3))
    gaps = [bssmf(X, 5, known_W=W, random_state=0).H - H for X, W, H in cases]
    return np.sqrt(np.mean(np.square(gaps)))


MADE_UP = np.random.default_rng(0).dirichlet([0.05] * 300, 12).T


@pytest.mark.parametrize("n", [1, 2, 5, 20])
def test_the_plain_call_finds_the_shares(n):
    assert error(MADE_UP, n) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 5, 20])
def test_it_finds_those_of_gut_microbes(n, data_folder):
    assert error(np.load(data_folder / "microbes/gut.npz")["X"], n) < 0.08


def test_the_loss_and_the_fold_in_have_no_surcharge():
    X, W, _ = mixed(MADE_UP, 3, 0)
    model = bssmf(X, 5, known_W=W, random_state=0)
    Y = model.reconstruct()
    assert model.loss == pytest.approx(np.sum(xlogy(X, X / Y) - X + Y))
    assert_allclose(model.transform(X), model.H, atol=1e-4)
