"""Warnings about an answer: samples that say nothing, and components that cannot explain the data.

A mixture of mixtures is a mixture, so the mean sample must be one too. Comparing it with the mean
prediction needs no further pass over X, and averages the noise away.
"""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Blocks
from bssmf._common.warning import warn
from bssmf._data.summary import Summary
from bssmf._model.fitted import Fitted
from bssmf._problem.losses import Loss
from bssmf_kernels.layout import Array

_NAMED = 5  # samples, in a warning
_FEWEST_ROWS, _FEWEST_FOR_SHAPES = 8, 30
# The limits were chosen on five real sets of bulk expression. Where those are sound, the two ranges
# differ by at most 1.5 times, and the correlation is at least 0.5. Logged, they differ by over 2.
_OTHER_SIZE = 1.5  # times, between the data and the nearest mixture
_OTHER_UNITS = 30  # times, where free components could make up for the known ones
_LARGEST_LOG = 30  # the log₂ of a billion
_OTHER_RANGE = 1.8  # times, between the orders of magnitude that the two span
_UNRELATED = 0.35  # rank correlation
_SCALE_REMEDY = (
    "Put both into the same units. If samples differ in size, as counts do, fit with "
    "loss='poisson' (--loss poisson) or sample_scale=True (--sample-scale)."
)


def warn_of_empty(empty: Array, known: Array | None, labels: Array | None, name: str) -> None:
    columns = np.setdiff1d(np.flatnonzero(empty), () if known is None else known)
    if len(columns):
        shown = (columns if labels is None else labels[columns])[:_NAMED].tolist()
        warn(
            f"{len(columns):,} of the {len(empty):,} samples of {name} "
            f"{'is' if len(columns) == 1 else 'are'} empty: {', '.join(map(repr, shown))}"
            f"{', …' * (len(columns) > _NAMED)}. Such a sample gets the average mixture, which "
            "says nothing about it. Leave it out of what you conclude."
        )


class _Comparison(NamedTuple):
    """The mean sample beside the mean prediction, in the rows that have entries."""

    found: Array
    predicted: Array
    noise: Array  # the variance of each of `found`, from the spread of the samples
    counts: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, summary: Summary, loss: Loss, predicted: Array) -> "_Comparison":
        counts, bounds = summary.count, loss.bounds
        noise = summary.deviations / np.maximum(counts * (counts - 1.0), 1)
        parts = summary.mean, predicted, noise, counts, bounds.a, bounds.b
        return cls(*(np.asarray(part, np.float64)[counts > 0] for part in parts))

    def size(self) -> float | None:
        """Return how many times as large the data is, if that is plainly not 1."""
        x, y = self.found, self.predicted
        if not (x.any() and y.any()):
            return None
        if min(x.min(), y.min()) >= 0:
            large = y >= np.median(y[y > 0])  # The median keeps one gross value from deciding.
            ratios = x.sum() / y.sum(), float(np.median(x[large] / y[large]))
        else:
            slope = x @ y / (y @ y)
            error = 5 * np.sqrt(np.mean((x - slope * y) ** 2) / (y @ y))
            ratios = slope, slope + error * np.sign(1 - slope)
        other = min(ratios) > _OTHER_SIZE or max(ratios) < 1 / _OTHER_SIZE
        return float(ratios[0]) if other and ratios[0] > 0 else None

    def ranges(self) -> tuple[float, float]:
        """Return the log of the top tenth over the middle, in the data and in the prediction."""
        order = np.argsort(self.found.argsort().argsort() + self.predicted.argsort().argsort())
        tenths = np.array_split(order, 10)
        top, middle = tenths[-1], np.concatenate(tenths[4:6])
        with np.errstate(all="ignore"):
            x, y = (np.log(np.median(one[top]) / np.median(one[middle])) for one in self[:2])
        return float(x), float(y)

    def correlation(self) -> float:
        """Return the rank correlation, or 1 where it says nothing: many ties, or only noise."""
        x, y = self.found, self.predicted
        if min(len(np.unique(x)), len(np.unique(y))) < max(0.5 * len(x), _FEWEST_FOR_SHAPES):
            return 1.0
        found = np.corrcoef(x.argsort().argsort(), y.argsort().argsort())[0, 1]
        reliable = self.counts.min() > 2 and x.var() > 10 * self.noise.mean()
        return float(found if reliable else found + 4 / np.sqrt(len(x)))

    def mirrored(self) -> float:
        """Return the share of the rows that are far off, but right from the other bound."""
        x, y, width = self.found, self.predicted, self.b - self.a
        far = np.abs(x - y) > np.maximum(0.2 * width, 4 * np.sqrt(width / 4 / self.counts))
        return float(np.mean(far & (np.abs(self.a + self.b - x - y) < np.abs(x - y) / 3)))


def _logged(both: _Comparison, highest: tuple[float, float], names: tuple[str, str]) -> str | None:
    if len(both.found) < _FEWEST_FOR_SHAPES or both.correlation() < _UNRELATED:
        return None
    ranges = both.ranges()
    for one, other in (0, 1), (1, 0):
        flatter = 0 < _OTHER_RANGE * ranges[one] < ranges[other] < np.inf and ranges[other] > 1
        if flatter and 1 < highest[one] <= _LARGEST_LOG:
            return (
                f"The values of {names[one]} look logged, and those of {names[other]} do not. "
                "Mixtures add up only on a linear scale: undo the logarithm, as in 2**X - 1."
            )
    return None


def _cause(
    both: _Comparison, loss: Loss, model: Fitted, highest: tuple[float, float], *names: str
) -> str | None:
    """Return the likeliest reason why the components cannot explain the data, and its remedy."""
    data, components = names
    if logged := _logged(both, highest, (data, components)):
        return logged
    if model.about.model == "bssmf" and model.sample_scale is None and (size := both.size()):
        return (
            f"Its values are about {size:.3g} times those of the nearest mixture. {_SCALE_REMEDY}"
        )
    if loss.needs_bounds and (share := both.mirrored()) > 0.01:
        return (
            f"At least {share:.0%} of its rows look counted from the other bound, as if alleles "
            "were swapped. Count the same allele, or answer, in both."
        )
    if both.correlation() < _UNRELATED:
        return (
            "Its mean sample looks like no mixture of them. Check that the rows are the same "
            "features in the same order: give both labels, so that they are matched."
        )
    return None


def check_known(summary: Summary, loss: Loss, model: Fitted) -> None:
    """Warn if `known_W` cannot be what the samples are made of."""
    known = model.W[:, : model.about.n_known].astype(np.float64)
    dense = 2 * summary.n_observed >= len(model.W) * model.H.shape[1]
    if not known.size or not dense or np.count_nonzero(summary.count) < _FEWEST_ROWS:
        return
    highest, names = (summary.high.max(), known.max()), ("X", "known_W")
    if known.shape == model.W.shape:
        both = _Comparison.of(summary, loss, known @ model.amounts.mean(axis=1, dtype=np.float64))
        cause = _cause(both, loss, model, highest, *names)
    else:  # The free components explain anything, so only gross differences show.
        both = _Comparison.of(summary, loss, known.mean(axis=1))
        plain = max(highest) > _LARGEST_LOG and both.correlation() > 2 * _UNRELATED
        cause = _logged(both, highest, names) if plain else None
        if not cause and model.about.model == "bssmf" and model.sample_scale is None:
            cause = _other_units(summary, known)
    if cause:
        warn(f"known_W cannot explain X, so the proportions may be far off. {cause}")


def _other_units(summary: Summary, known: Array) -> str | None:
    sizes, typical = np.abs(known).sum(axis=0), np.abs(summary.mean).sum()
    largest = np.abs(summary.ranges()).max(axis=0).sum()
    if typical and (
        0 < _OTHER_UNITS * sizes.max() < typical or sizes.min() > _OTHER_UNITS * largest
    ):
        return f"X is about {typical / sizes.mean():.3g} times as large. {_SCALE_REMEDY}"
    return None


def check_new_data(blocks: Blocks, loss: Loss, W: Array, amounts: Array, model: Fitted) -> None:
    """Warn if new data is unlike what the model was fitted to. `amounts` is its mean row of H."""
    summary, about = blocks.summary, model.about
    dense = 2 * summary.n_observed >= blocks.shape[0] * blocks.shape[1]
    if loss.counts:
        loss.warn_about(blocks, sample_scale=True, unstored=None)
    if (model.posterior or not dense) and _is_far_outside(summary, model):
        return
    if not dense or np.count_nonzero(summary.count) < _FEWEST_ROWS:
        return
    both = _Comparison.of(summary, loss, W @ amounts)
    # The fit's own errors say how far off sound data may be. Other samples always differ a little.
    variances = loss.variances(both.predicted, both.a, both.b)
    variances = np.maximum(variances, 0.1 * variances.mean())
    allowed = 2 * model.loss / about.total_weight * variances * np.maximum(25 / both.counts, 0.25)
    if np.mean((both.found - both.predicted) ** 2 / (allowed + 1e-200)) > 1:
        highest = summary.high.max(), W.max()
        if cause := _cause(both, loss, model, highest, "X_new", "the model"):
            warn(f"The model cannot explain X_new, so the proportions may be far off. {cause}")


def _is_far_outside(summary: Summary, model: Fitted) -> bool:
    """New data may pass the bounds a little, since those are often the fit's own extremes."""
    low, high, a, b = summary.low.min(), summary.high.max(), model.a.min(), model.b.max()
    if outside := bool(max(a - low, high - b) > (b - a) / 2 > 0):
        warn(
            f"X_new has values from {low:g} to {high:g}, far outside the model's bounds of {a:g} "
            f"to {b:g}. Bring it to the scale of the fit."
        )
    return outside
