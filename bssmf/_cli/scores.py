"""The errors of a model, and of its baseline, on held-out entries."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._data.holdout import observed_entries
from bssmf._data.summary import Summary
from bssmf._model import Factorization
from bssmf.metrics import rmse


def held_out_scores(
    model: Factorization, train: Summary, test: Any, share: float
) -> dict[str, Any]:
    """The baseline predicts each feature's mean."""
    if model._about.loss == "poisson":
        return _of_counts(model, train, test, share)
    rows, columns, values = observed_entries(test)
    scores = {
        "n_test": len(values),
        "test_rmse": rmse(values, model._at(rows, columns)[0]),
        "baseline_rmse": rmse(values, train.filled_means[rows]),
    }
    if model.log_likelihood is not None:
        scores["test_deviance"] = model._deviance(test)
        scores["baseline_deviance"] = _baseline(model, train)._deviance(test)
    return scores


def _baseline(model: Factorization, train: Summary) -> Factorization:
    means = train.filled_means[:, None] / model._typical_scale
    return replace(model, W=means.astype(model.W.dtype), H=np.ones_like(model.H[:1]))


def _of_counts(model: Factorization, train: Summary, test: Any, share: float) -> dict[str, Any]:
    scores = {
        "n_test": round(float(observed_entries(test)[2].sum(dtype=float))),
        "test_rmse": None,
        "baseline_rmse": None,
    }
    return scores | {
        name: fit._deviance(test, None, model._about.unstored, exposure=share / (1 - share))
        for name, fit in (("test_deviance", model), ("baseline_deviance", _baseline(model, train)))
    }
