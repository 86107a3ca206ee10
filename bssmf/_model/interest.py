"""Lists by interest: how likely a column is to pick a row, times the chance that it likes it."""

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.matrix import Seen
from bssmf._data.pattern import Pattern
from bssmf._model.fitted import Fitted
from bssmf._model.picks import learn_picks
from bssmf._problem.losses import Loss
from bssmf_kernels.layout import Array

_SAMPLE = 1 << 16  # values, from which the median is taken


class Interest:
    """All that is the same for every column. A model makes it for its first such list."""

    def __init__(self, model: Fitted) -> None:
        self.pattern = Pattern(model.seen, (len(model.W), model.H.shape[1]))
        if (self.pattern.counts(by_column=False) == self.pattern.shape[1]).all():
            raise ValueError(
                "by='interest' learns from which entries are there, and X had them all. For "
                "clicks, fit a sparse matrix that stores only those."
            )
        if not self.pattern.counts(by_column=True).any():
            raise ValueError("by='interest' needs some stored entries, and X had none.")
        self.picks = learn_picks(self.pattern)
        self._probits = _probits(model, self.pattern)

    def coordinates(self, seen: Seen, count: int) -> Array:
        return self.picks.coordinates(Pattern(seen, (self.pattern.shape[0], count)))

    def probits(self, H: Array) -> tuple[Array, Array] | None:
        """Return two factors, whose product is how many deviations a prediction is from liked."""
        return None if self._probits is None else (self._probits, np.c_[H, np.ones(len(H))])


def _probits(model: Fitted, pattern: Pattern) -> Array | None:
    """Return None where the values do not say what is liked: clicks, counts, mostly one value."""
    about, W = model.about, model.W.astype(np.float64)
    spread = np.sqrt(2 * about.baseline_loss / about.total_weight)
    if not holds_ratings(about.loss_type, about.unstored) or spread <= 1e-6 * np.abs(W).max():
        return None
    average = model.amounts.mean(axis=1, dtype=np.float64)
    if about.median is None:
        threshold = np.average(W @ average, weights=pattern.counts(by_column=False))
    elif about.below_median is None:
        return None
    else:
        threshold = (about.median + about.below_median) / 2
    # Without a prior the training error is far too small, so the data's own spread stands in.
    spreads = model.posterior.row_deviations(average) if model.posterior else np.full(1, spread)
    return np.asarray(np.c_[W, np.full(len(W), -threshold)] / spreads[:, None])


def holds_ratings(loss: type[Loss], unstored: str | None) -> bool:
    return loss.suits_ratings and unstored == "missing"


def median_and_next_below(blocks: Blocks) -> tuple[float, float | None]:
    """Both are values of X. Call this before the blocks are in the solver's units."""
    values = blocks.gather(_sample, blocks.summary.n_observed // _SAMPLE | 1)
    if not len(values):
        return blocks.summary.overall_mean, None
    median = np.partition(values, len(values) // 2)[len(values) // 2]
    lower = values[values < median]
    return float(median), float(lower.max()) if len(lower) else None


def _sample(block: Block, step: int) -> Array:
    parts = [batch.values.flat[::step] for batch in block.data.batches()]
    values = np.concatenate([np.empty(0), *parts])
    return np.asarray(values[~np.isnan(values)])
