"""Centring, extrapolation and threads."""

import time
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bssmf import bssmf, datasets
from bssmf._common.resources import usable_cpus

from . import algorithm_1, each, ratings, size

TOY_W, TOY_H = np.array([[0.4, 0.3], [0.7, 0.2]]), np.array([0.4, 0.6])
SOLVERS = {"PALM": "palm", "Algorithm 1": "titan"}


def toy_path(centre: float, steps: int = 5) -> np.ndarray:
    """Return projected gradient steps on h from (1, 0), with `centre` taken from W and x."""
    W, path = TOY_W - centre, [np.array([1.0, 0.0])]
    for _ in range(steps):
        moved = path[-1] + W.T @ W @ (TOY_H - path[-1]) / np.linalg.norm(W, 2) ** 2
        first = np.clip((moved[0] - moved[1] + 1) / 2, 0, 1)
        path.append(np.array([first, 1 - first]))
    return np.array(path)


def _digits(dtype: type) -> np.ndarray:
    return datasets.load_mnist(size("train", "test"), dtype=dtype)[:, : size(None, 200)] / 255


def _ratings_run(X: Any, solver: str, center: Any, seed: int) -> tuple[Any, float]:
    return ratings.run(X, 500, "BSSMF", 5, seed, solver=solver, center=center)


def _digits_run(X: Any, solver: str, center: Any, seed: int) -> tuple[Any, float]:
    settings = algorithm_1(25, 10, seed) | {"solver": solver, "center": center}
    return np.sqrt(2 * bssmf(X, size(50, 5), 0, 1, **settings).history / X.size), np.nan


def curves(name: str) -> pd.DataFrame:
    """Return each run's training RMSE by iteration. The offset is the width of the data's range."""
    on_ratings = name == "ml-1m"
    X = ratings.load(name) if on_ratings else _digits(size(np.float32, np.float64))
    centres = {"plain": False, "centred": True, "offset added": -4 if on_ratings else -1}
    cases = list(product(SOLVERS, centres, range(size(10, 1))))
    arguments = ((X, SOLVERS[solver], centres[data], seed) for solver, data, seed in cases)
    results = each(_ratings_run if on_ratings else _digits_run, arguments)
    runs = pd.DataFrame(cases, columns=["solver", "data", "run"])
    return runs.assign(
        curve=[c for c, _ in results],
        train=[c[-1] for c, _ in results],
        test=[e for _, e in results],
    )


def paper_data() -> tuple[Any, np.ndarray]:
    """Return ml-1m and MNIST, as the paper times them."""
    return ratings.load("ml-1m"), _digits(np.float64)


def paper_runs(stars: Any, images: np.ndarray) -> dict[str, partial[Any]]:
    """Return the two fits that the paper times. `make bench` times them too."""
    return {
        "ml-1m": partial(bssmf, stars, 5, 1, 5, stars.astype(bool), **algorithm_1(200, 1, 0)),
        "MNIST": partial(bssmf, images, size(50, 5), 0, 1, None, **algorithm_1(25, 10, 0)),
    }


def rounds_by_threads(rounds: int = 3) -> pd.DataFrame:
    """Time the two runs. The thread counts take turns, so that noise hits all alike."""
    counts, rows = range(1, usable_cpus() + 1), []
    for name, fit in paper_runs(*paper_data()).items():
        for count in counts:
            fit(max_iter=2, n_threads=count)  # Compile first.
        for _, count in product(range(rounds), counts):
            start = time.perf_counter()
            loss = fit(n_threads=count).loss
            rows.append((name, count, time.perf_counter() - start, loss))
    return pd.DataFrame(rows, columns=["run", "threads", "seconds", "loss"])
