import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from benchmarks import data, plain_loops
from bssmf import bssmf

pytestmark = pytest.mark.usefixtures("data_folder")


def test_the_papers_protocol_on_ml_1m_gives_its_test_error():
    train, known, hidden = data.new_users(data.ratings("ml-1m"), 500, seed=0)
    model = bssmf(train, 10, 1, 5, solver="titan", max_iter=200, tol=0, random_state=0)
    H = model.transform(known, solver="titan", max_iter=200)
    assert data.error_on(hidden, model.W, H) == pytest.approx(0.86, abs=0.015)


def test_the_plain_loop_baseline_is_the_same_algorithm():
    X = data.ratings("ml-100k")
    start = data.random_start(X.shape, 5, 1, 5)
    model = bssmf(X, 5, 1, 5, solver="titan", init=start, max_iter=10, tol=0)
    assert_allclose(plain_loops.algorithm_1(X, *start, 1, 5, 10)[0], model.W, atol=1e-8)


def test_all_of_mnist_is_factorized():
    X = data.digits(60_000)
    model = bssmf(X, 10, 0, 1, max_iter=5, tol=0, random_state=0)
    assert model.loss == pytest.approx(reference.loss(X, np.float64(1), *model))
    assert model.loss < 0.7 * 0.5 * X.var(axis=1).sum() * X.shape[1]
