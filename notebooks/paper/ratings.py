"""The paper's protocol for ratings: fit some users, fold the others in, score what they hid."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bssmf import bssmf, datasets, metrics, mf, nmf, split_columns

from . import algorithm_1, each, size, spread

SET_ASIDE = {"ml-1m": 500, "ml-100k": 50}
RANKS = (1, 5, 10, 20, 50, 100)
PUBLISHED = {
    ("ml-1m", "BSSMF"): (0.97, 0.87, 0.86, 0.87, 0.88, 0.89),
    ("ml-1m", "NMF"): (0.88, 0.87, 0.87, 0.87, 0.90, 0.92),
    ("ml-1m", "MF"): (0.91, 0.87, 0.87, 0.88, 0.93, 0.99),
    ("ml-100k", "BSSMF"): (0.98, 0.89, 0.90, 0.91, 0.93, 0.94),
    ("ml-100k", "NMF"): (0.91, 0.89, 0.90, 0.93, 0.97, 1.01),
    ("ml-100k", "MF"): (0.91, 0.89, 0.92, 0.97, 1.06, 1.13),
}


def load(name: str) -> Any:
    """Return films × users, without the films that have fewer than 5 ratings."""
    X = datasets.load_movielens(size(name, "ml-100k")).matrix
    return X[np.diff(X.indptr) >= 5]


def run(
    X: Any, set_aside: int, model: str, rank: int, seed: int, **changes: Any
) -> tuple[Any, float]:
    """Return the training RMSE by iteration, and the test RMSE. The seed sets the split too."""
    train, known, hidden = split_columns(X, set_aside, 0.2, seed)
    settings = algorithm_1(200, 1, seed) | changes
    if model == "BSSMF":
        fitted = bssmf(train, rank, 1, 5, **settings)
    else:
        fitted = (nmf if model == "NMF" else mf)(train, rank, **settings)
    H = fitted.transform(
        known, solver=settings["solver"], max_iter=settings["max_iter"], random_state=seed
    )
    hidden = hidden.tocoo()
    error = metrics.rmse(hidden.data, (fitted.W @ H)[hidden.row, hidden.col])
    return np.sqrt(2 * fitted.history / train.nnz), error


def overfitting(name: str) -> pd.DataFrame:
    """Return the test RMSE of each model, rank and run."""
    X = load(name).astype(size(np.float32, np.float64))
    cases = list(product(("BSSMF", "NMF", "MF"), size(RANKS, RANKS[:2]), range(size(10, 2))))
    results = each(run, ((X, SET_ASIDE[name], *case) for case in cases))
    return pd.DataFrame(cases, columns=["model", "r", "run"]).assign(error=[e for _, e in results])


def beside_published(name: str, runs: pd.DataFrame) -> pd.DataFrame:
    cells = runs.groupby(["model", "r"], sort=False).error.apply(
        lambda errors: (
            f"{spread(errors)} ({PUBLISHED[name, errors.name[0]][RANKS.index(errors.name[1])]:.2f})"
        )
    )
    return cells.unstack().loc[runs.model.unique()].add_prefix("r = ")
