"""The errors of a model, and of its baseline, on held-out entries."""

from dataclasses import replace

import numpy as np

from bssmf._data.holdout import observed_entries
from bssmf._data.labels import Labelled
from bssmf._data.summary import Summary
from bssmf._model import Factorization
from bssmf.metrics import rmse


def held_out_scores(model: Factorization, train: Summary, test: Labelled) -> dict[str, float]:
    """The baseline predicts each feature's mean."""
    rows, columns, values = observed_entries(test.matrix)
    scores = {
        "n_test": len(values),
        "test_rmse": rmse(values, model._at(rows, columns)[0]),
        "baseline_rmse": rmse(values, train.filled_means[rows]),
    }
    if model.log_likelihood is not None:
        means = train.filled_means[:, None].astype(model.W.dtype)
        baseline = replace(model, W=means, H=np.ones_like(model.H[:1]))
        scores["test_deviance"] = model._deviance(test.matrix)
        scores["baseline_deviance"] = baseline._deviance(test.matrix)
    return scores
