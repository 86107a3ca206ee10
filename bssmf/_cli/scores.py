"""Errors on held-out entries, of a model and of the baseline that it should beat."""

import numpy as np
from scipy import sparse

from bssmf._labels import Labelled
from bssmf._model import Factorization
from bssmf._split import observed_entries
from bssmf.metrics import rmse


def count_observed(data: Labelled) -> int:
    """The number of entries that are not missing."""
    values = data.matrix if isinstance(data.matrix, np.ndarray) else data.matrix.data
    return int(np.count_nonzero(~np.isnan(values)))


def model_rmse(model: Factorization, test: Labelled) -> float:
    """The error of the model's predictions."""
    rows, columns, values = observed_entries(test.matrix)
    if test.row_labels is not None:
        rows = test.row_labels[rows]
    if test.column_labels is not None:
        columns = test.column_labels[columns]
    return rmse(values, model.predict(rows, columns))


def mean_fill_rmse(train: Labelled, test: Labelled) -> float:
    """The error of predicting each feature's mean, or the overall mean for an unseen feature."""
    if sparse.issparse(train.matrix):
        rows, _, values = observed_entries(train.matrix)
        counts = np.bincount(rows, minlength=train.shape[0])
        sums = np.bincount(rows, values, minlength=train.shape[0])
    else:
        seen = ~np.isnan(train.matrix)
        counts, sums = seen.sum(axis=1), np.sum(train.matrix, axis=1, where=seen, dtype=np.float64)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / counts.sum())
    rows, _, values = observed_entries(test.matrix)
    return rmse(values, means[rows])
