"""Lists by interest: how likely a column is to pick a row, times the chance that it likes it."""

from typing import TYPE_CHECKING

import numpy as np

from bssmf._data.matrix import Seen
from bssmf._data.pattern import Pattern
from bssmf._solvers.choice import Choice, learn_choice
from bssmf_kernels.layout import Array

if TYPE_CHECKING:
    from bssmf._model.factorization import Factorization


class Interest:
    """All that is the same for every column. A model makes it for its first such list."""

    def __init__(self, model: "Factorization") -> None:
        self.pattern = Pattern(model._seen, (len(model.W), model.H.shape[1]))
        if (self.pattern.counts(by_column=False) == self.pattern.shape[1]).all():
            raise ValueError(
                "by='interest' learns from which entries are there, and X had them all. For "
                "clicks, fit a sparse matrix that stores only those."
            )
        if not self.pattern.counts(by_column=True).any():
            raise ValueError("by='interest' needs some stored entries, and X had none.")
        self.choice: Choice = learn_choice(self.pattern)
        self._probits = _probits(model, self.pattern)

    def coordinates(self, seen: Seen, count: int) -> Array:
        return self.choice.coordinates(Pattern(seen, (self.pattern.shape[0], count)))

    def probits(self, H: Array) -> tuple[Array, Array] | None:
        """Return two factors, whose product is how many deviations a prediction is from liked."""
        return None if self._probits is None else (self._probits, np.c_[H, np.ones(len(H))])


def _probits(model: "Factorization", pattern: Pattern) -> Array | None:
    """Return None where the values do not say what is liked: clicks, counts, mostly one value."""
    about, W = model._about, model.W.astype(np.float64)
    spread = np.sqrt(2 * about.baseline_loss / about.total_weight)
    if about.loss != "squared" or about.unstored == "zero" or spread <= 1e-6 * np.abs(W).max():
        return None
    average = model._amounts.mean(axis=1, dtype=np.float64)
    if about.median is None:
        threshold = np.average(W @ average, weights=pattern.counts(by_column=False))
    elif about.below_median is None:
        return None
    else:
        threshold = (about.median + about.below_median) / 2
    # Without a prior the training error is far too small, so the data's own spread stands in.
    spreads = model._posterior.row_deviations(average) if model._posterior else np.full(1, spread)
    return np.asarray(np.c_[W, np.full(len(W), -threshold)] / spreads[:, None])
