"""Thread scaling, on pytest-benchmark. `make bench` runs this, and makes its table and plot.

A test is one turn of one thread count. The counts take turns, so that noise hits all alike.
Without BSSMF_DATA, the data is made up, in the shapes of ml-1m and MNIST.
"""

import os
from contextlib import suppress
from functools import cache, partial

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from benchmarks import data
from benchmarks.serial_share import serial_share
from bssmf import bssmf
from bssmf._common.resources import computing, usable_cpus
from bssmf._files.download import data_folder
from bssmf_kernels import gradient, projection
from bssmf_kernels.layout import Quadratic, Region, pad
from notebooks.paper import convergence, size

MADE_UP = size(not os.environ.get("BSSMF_DATA"), True)
COUNTS = range(1, min(usable_cpus(), numba.config.NUMBA_NUM_THREADS) + 1)
KERNEL_ROUNDS = size(20, 2)  # in each turn, since a kernel takes milliseconds
SIMPLEX = Region(True, np.zeros(1), np.full(1, np.inf))
BOX = Region(False, np.zeros(1), np.ones(1))
_SHARES = set()  # the cases whose serial share has been measured


def in_turns(turns):
    pairs = [(turn, count) for turn in range(size(turns, 2)) for count in COUNTS]
    return pytest.mark.parametrize(("turn", "threads"), pairs)


@cache
def ratings_and_images():
    if not MADE_UP:
        return convergence.paper_data()
    ratings = data.skewed_ratings(*size((1_000_000, (3416, 6040)), (3000, (80, 120))))
    return ratings, data.made_up_images(size(60_000, 200))


@pytest.fixture
def measure(benchmark, turn, threads):
    """Return a function that times rounds of a call, and notes what the table needs."""

    def run(case, function, share=None, **options):
        benchmark.group = case
        with computing(threads):
            result = benchmark.pedantic(function, **options)
        benchmark.extra_info.update(threads=threads, made_up=MADE_UP, share=share)
        with suppress(ValueError):  # One thread never starts a layer.
            benchmark.extra_info["layer"] = numba.threading_layer()
        return result

    return run


@in_turns(5)
def test_a_masked_gradient_step_lowers_the_loss(measure):
    X, rank = ratings_and_images()[0].T.tocsr(), 5
    W, H = data.random_start(X.shape[::-1], rank, 1, 5)
    entries = X.indptr.astype(np.int64), X.indices.astype(np.int32), X.data.astype(float)
    nothing = np.empty((0, 0))
    problem = Quadratic(np.zeros(1), nothing, nothing, *entries, np.empty(0), 1.0, pad(W), rank)
    move = gradient.Move(
        pad(H.T), pad(H.T), np.array([0.0]), 1 / np.linalg.norm(W, 2) ** 2, np.empty(0)
    )
    measure(
        "Masked gradient step on H: ml-1m, r = 5",
        lambda: gradient.step(problem, SIMPLEX, move),
        rounds=KERNEL_ROUNDS,
        warmup_rounds=2,
    )
    before, after = (data.error_on(X.T.tocoo(), W, h) for h in (H, move.previous[:, :rank].T))
    assert after < before


@in_turns(5)
@pytest.mark.parametrize("shape", ["the simplex", "a box"])
def test_a_projection_lands_in_its_region(measure, shape):
    rank, region = 50, SIMPLEX if shape == "the simplex" else BOX
    points = pad(np.random.default_rng(0).normal(0, 0.5, (60_000, rank)))  # as MNIST's H
    x = pad(points)
    measure(
        f"Projection onto {shape}: 60,000 × 50",
        lambda: projection.project(x, region, rank),
        setup=lambda: np.copyto(x, points),
        rounds=KERNEL_ROUNDS,
        warmup_rounds=2,
    )
    if region.simplex:
        assert_allclose(np.abs(x).sum(axis=1), 1)
    else:
        assert_array_equal(x, points.clip(0, 1))


def measure_fit(case, fit, measure, threads):
    """On one thread, first note the serial share, once."""
    share = serial_share(fit) if threads == 1 and case not in _SHARES else None
    _SHARES.add(case)
    return measure(case, partial(fit, n_threads=threads), share, rounds=1)


def early_losses_of(name, case, measure, threads):
    """Time one of the paper's runs. Return its first losses, and those of a run on one thread."""
    fit = convergence.paper_runs(*ratings_and_images())[name]
    serial = fit(max_iter=2, n_threads=1)
    fit(max_iter=2, n_threads=threads)  # to warm up
    model = measure_fit(case, fit, measure, threads)
    return model.history[: len(serial.history)], serial.history


@in_turns(7)
def test_the_papers_run_on_ml_1m_has_the_losses_of_one_thread(measure, threads):
    case = "ml-1m, Algorithm 1, r = 5, 200 × 1 steps"
    assert_allclose(*early_losses_of("ml-1m", case, measure, threads), rtol=1e-9)


@in_turns(3)
def test_the_papers_run_on_mnist_has_the_losses_of_one_thread(measure, threads):
    case = "MNIST, Algorithm 1, r = 50, 25 × 10 steps"
    assert_allclose(*early_losses_of("MNIST", case, measure, threads), rtol=1e-9)


@cache
def words():
    if not MADE_UP:
        return sparse.load_npz(data_folder() / "newsgroups/counts.npz").T.tocsr()
    return data.skewed_ratings(*size((2_400_000, (55_911, 18_774)), (3000, (80, 120))))


@cache
def on_one_thread(name):
    """Return a default call, and its model."""
    X, rank, options = {
        "ratings": (ratings_and_images()[0], size(20, 3), {"a": 1, "b": 5}),
        "topics": (words(), size(30, 3), {"loss": "poisson"}),
    }[name]
    fit = partial(bssmf, X, rank, random_state=0, progress=False, **options)
    fit(n_threads=COUNTS[-1])  # to warm up
    return fit, fit(n_threads=1)


@in_turns(3)
@pytest.mark.parametrize(
    ("name", "case"),
    [("ratings", "ml-1m, the default call, r = 20"), ("topics", "Topics of newsgroups, r = 30")],
)
def test_a_default_call_gives_the_factors_of_one_thread(measure, threads, name, case):
    fit, serial = on_one_thread(name)
    assert_array_equal(measure_fit(case, fit, measure, threads).W, serial.W)
