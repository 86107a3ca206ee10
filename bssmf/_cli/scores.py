"""What is in the data, and the errors of a model and of its baseline on held-out entries."""

from bssmf._data.opening import open_blocks
from bssmf._data.summary import Summary
from bssmf._labels import Labelled
from bssmf._model import Factorization
from bssmf._resources import computing
from bssmf._split import observed_entries
from bssmf.metrics import rmse


def summarise(data: Labelled, n_threads: int | None = None) -> Summary:
    with computing(n_threads), open_blocks(data.matrix, None, "missing") as blocks:
        return blocks.summary


def model_rmse(model: Factorization, test: Labelled) -> float:
    """The error of the model's predictions."""
    rows, columns, values = observed_entries(test.matrix)
    if test.row_labels is not None:
        rows = test.row_labels[rows]
    if test.column_labels is not None:
        columns = test.column_labels[columns]
    return rmse(values, model.predict(rows, columns))


def mean_fill_rmse(train: Summary, test: Labelled) -> float:
    """The error of predicting each feature's mean."""
    rows, _, values = observed_entries(test.matrix)
    return rmse(values, train.filled_means[rows])
