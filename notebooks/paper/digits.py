"""NMF and BSSMF on small draws of MNIST."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import zoom

from bssmf import bssmf, datasets, nmf
from bssmf.identifiability import passes_necessary_condition

from . import algorithm_1, each, size


@cache
def _mnist() -> tuple[np.ndarray, np.ndarray]:
    return datasets.load_mnist("test"), datasets.load_mnist_labels("test")


def draw(count: int, seed: int, side: int = 28) -> tuple[np.ndarray, np.ndarray]:
    """Return random digits, each resized and scaled to [0, 1], and their labels."""
    images, labels = _mnist()
    chosen = np.random.default_rng(seed).choice(len(labels), count, replace=False)
    stack = zoom(images[:, chosen].reshape(28, 28, -1), (side / 28, side / 28, 1), order=1)
    X = stack.reshape(-1, count)
    return (X - X.min(axis=0)) / np.ptp(X, axis=0), labels[chosen]


def interpretable(seed: int, upper: float | None = 1.0) -> tuple[Any, float]:
    """Fit 500 digits at r = 10, by NMF if `upper` is None. Return the model and its error in %."""
    X, settings = draw(500, seed)[0], algorithm_1(500, 20, seed)
    model = nmf(X, 10, **settings) if upper is None else bssmf(X, 10, 0, upper, **settings)
    return model, 100 * float(np.sqrt(2 * model.loss) / np.linalg.norm(X))


def _passes(factor: str, model: str, amount: int, rank: int, seed: int) -> bool:
    X = (draw(amount, seed) if factor == "H" else draw(300, seed, amount))[0]
    settings = {"init": "random", "random_state": seed, "progress": False}
    W, H = nmf(X, rank, **settings) if model == "NMF" else bssmf(X, rank, 0, 1, **settings)
    return passes_necessary_condition(
        H if factor == "H" else (W if model == "NMF" else np.r_[W, 1 - W]).T
    )


def pass_rates(factor: str) -> pd.Series:
    """Return how often H, or W's matrix, meets the necessary condition, by model, size and rank."""
    if factor == "H":
        axes = {"n": size(range(100, 301, 25), (100,)), "r": size(range(10, 51, 5), (10, 30))}
    else:
        axes = {"side": size(range(12, 29, 2), (12, 28)), "r": size(range(14, 31, 2), (14,))}
    cases = list(product(("NMF", "BSSMF"), *axes.values(), range(size(10, 1))))
    runs = pd.DataFrame(cases, columns=["model", *axes, "run"])
    passed = each(_passes, ((factor, *case) for case in cases))
    return runs.assign(passed=passed).groupby(["model", *axes]).passed.mean()
