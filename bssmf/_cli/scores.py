"""The errors of a model, and of its baseline, on held-out entries."""

from bssmf._data.holdout import observed_entries
from bssmf._data.labels import Labelled
from bssmf._data.summary import Summary
from bssmf._model import Factorization
from bssmf.metrics import rmse


def held_out_scores(model: Factorization, train: Summary, test: Labelled) -> dict[str, float]:
    """The baseline predicts each feature's mean."""
    rows, columns, values = observed_entries(test.matrix)
    return {
        "n_test": len(values),
        "test_rmse": rmse(values, model._at(rows, columns)[0]),
        "baseline_rmse": rmse(values, train.filled_means[rows]),
    }
