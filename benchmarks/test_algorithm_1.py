"""Algorithm 1 beside its baselines: `pytest benchmarks`. Each group is one comparison."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmarks import data, plain_loops
from benchmarks.measure import peak_bytes
from bssmf import bssmf

TITAN = {"solver": "titan", "tol": 0}


@pytest.fixture(scope="module")
def ratings():
    return data.ratings("ml-1m")


@pytest.fixture(scope="module")
def digits():
    return data.digits(60_000)


@pytest.mark.parametrize("code", ["bssmf", "plain loops"])
@pytest.mark.parametrize("rank", [5, 10, 20, 50])
def test_200_iterations_on_ml_1m(benchmark, ratings, rank, code):
    start = data.random_start(ratings.shape, rank, 1, 5)
    runs = {
        "bssmf": lambda: bssmf(ratings, rank, 1, 5, init=start, max_iter=200, **TITAN),
        "plain loops": lambda: plain_loops.algorithm_1(ratings, *start, 1, 5, 200),
    }
    benchmark.group = f"ml-1m, r = {rank}"
    with threadpool_limits(1, "blas"):  # Idle BLAS threads would slow the baseline down.
        W, H = benchmark.pedantic(runs[code], rounds=3, warmup_rounds=1)
    assert data.error_on(ratings.tocoo(), W, H) < 0.85


@pytest.mark.parametrize("code", ["bssmf", "BLAS products"])
def test_25_iterations_on_mnist(benchmark, digits, code):
    W, H = data.random_start(digits.shape, 50, 0, 1)
    runs = {
        "bssmf": lambda: (
            bssmf(digits, 50, 0, 1, init=(W, H), max_iter=25, inner_iter=10, **TITAN).W
        ),
        "BLAS products": lambda: [(digits @ H.T, (W.T @ digits).shape) for _ in range(25)][-1][0],
    }
    benchmark.group = "MNIST, r = 50"
    assert benchmark.pedantic(runs[code], rounds=2, warmup_rounds=1).shape == W.shape


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "C", "F"])
def test_peak_memory(benchmark, ratings, digits, form):
    X = ratings.asformat(form) if form.islower() else np.asarray(digits, order=form)

    def fit():
        return bssmf(X, 10, max_iter=2, **TITAN)

    benchmark.group = "peak memory: see extra_info in --benchmark-json"
    benchmark.pedantic(fit, rounds=1, warmup_rounds=1)
    benchmark.extra_info["bytes per entry"] = peak_bytes(fit) / X.size
    assert benchmark.extra_info["bytes per entry"] < (40 if form.islower() else X.itemsize / 2)
