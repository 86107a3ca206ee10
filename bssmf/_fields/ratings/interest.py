"""Lists by interest: how likely a column is to pick a row, times the chance that it likes it."""

import numpy as np

from bssmf._data.pattern import Pattern
from bssmf._fitted.fitted import Fitted
from bssmf_kernels.layout import Array


def is_of_clicks(model: Fitted) -> bool:
    """Say whether every entry had the same value, so that only the pattern says anything."""
    about = model.about
    alike = not (about.baseline_loss or "below_median" in model.notes) and about.loss_type.quadratic
    listed = alike and about.unstored == "missing"
    return bool(listed and about.n_observed < len(model.W) * model.n_samples)


def check_has_a_pattern(pattern: Pattern) -> None:
    if (pattern.counts(by_column=False) == pattern.shape[1]).all():
        raise ValueError(
            "by='interest' learns from which entries are there, and X had them all. For "
            "clicks, fit a sparse matrix that stores only those."
        )
    if not pattern.counts(by_column=True).any():
        raise ValueError("by='interest' needs some stored entries, and X had none.")


def probits_of(model: Fitted) -> Array | None:
    """Return what, times H and 1, is how many deviations a prediction is from liked.

    It is None where the values do not say what is liked: clicks and counts.
    """
    about, W = model.about, model.W.astype(np.float64)
    spread = np.sqrt(2 * about.baseline_loss / about.total_weight)
    if about.loss_type.counts or about.unstored == "zero" or spread <= 1e-6 * np.abs(W).max():
        return None
    average = model.average_amounts
    if "below_median" not in model.notes:
        threshold = float(np.average(W @ average, weights=model.row_counts))
    else:
        threshold = (model.notes["median"] + model.notes["below_median"]) / 2
    # Without a prior the training error is far too small, so the data's own spread stands in.
    spreads = model.posterior.row_deviations(average) if model.posterior else np.full(1, spread)
    return np.asarray(np.c_[W, np.full(len(W), -threshold)] / spreads[:, None])
