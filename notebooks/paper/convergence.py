"""Centring, extrapolation and threads."""

import time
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


def seconds_by_threads() -> pd.DataFrame:
    """Time the two runs on each number of threads that this machine has."""
    runs = {
        "ml-1m": (ratings.load("ml-1m"), 5, 1, 5, algorithm_1(200, 1, 0)),
        "MNIST": (_digits(np.float64), size(50, 5), 0, 1, algorithm_1(25, 10, 0)),
    }
    seconds: dict[int, dict[str, float]] = {}
    for count, (name, (*arguments, settings)) in product(range(1, usable_cpus() + 1), runs.items()):
        bssmf(*arguments, **settings | {"max_iter": 1}, n_threads=count)  # Compile first.
        start = time.perf_counter()
        bssmf(*arguments, **settings, n_threads=count)
        seconds.setdefault(count, {})[name] = time.perf_counter() - start
    return pd.DataFrame(seconds).rename_axis(columns="threads")
