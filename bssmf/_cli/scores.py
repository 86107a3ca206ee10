"""The errors of a model, and of its baseline, on held-out data."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._data.base import Summary
from bssmf._data.holdout import observed_entries
from bssmf._model import Fitted
from bssmf.metrics import rmse


def held_out_scores(model: Fitted, train: Summary, test: Any, share: float) -> dict[str, Any]:
    """The baseline predicts each feature's mean."""
    loss, (rows, columns, values) = model.about.loss_type, observed_entries(test)
    scores: dict[str, Any]
    if loss.holds_out == "entries":
        unstored, exposure = "missing", 1.0
        weights = (
            model.learned["sample_weight"][columns] if "sample_weight" in model.learned else None
        )
        scores = {
            "n_test": len(values),
            "test_rmse": rmse(values, model.at(rows, columns)[0], weights),
            "baseline_rmse": rmse(values, train.filled_means[rows], weights),
        }
    else:
        unstored, exposure = model.about.unstored, share / (1 - share)
        scores = {"n_test": round(float(values.sum(dtype=float)))}
        scores |= {"test_rmse": None, "baseline_rmse": None}
    if model.about.log_likelihood is not None:
        scale = 1.0 if model.sample_scale is None else model.sample_scale.mean() or 1.0
        means = (train.filled_means[:, None] / scale).astype(model.W.dtype)
        baseline = replace(model, W=means, H=np.ones_like(model.H[:1]))
        for name, one in ("test_deviance", model), ("baseline_deviance", baseline):
            scores[name] = one.mean_deviance(test, None, unstored, exposure=exposure)
    return scores
