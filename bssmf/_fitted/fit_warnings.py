"""Checks of an answer: samples that say nothing, and components that cannot explain the data.

A mixture of mixtures is a mixture, so the mean sample must be one too. Comparing it with the mean
prediction needs no further pass over X, and averages the noise away.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Blocks
from bssmf._common.warning import refuse, warn
from bssmf._data.base import Summary
from bssmf._fitted.fitted import Fitted
from bssmf._problem.losses import Loss
from bssmf._problem.sample_scale import column_sums
from bssmf_kernels.layout import Array

_MOST_LISTED = 5  # samples, in a warning
_MIN_ROWS, _MIN_ROWS_FOR_RANKS, _MIN_ROWS_NEAR_A_BOUND = 8, 30, 100
_MOST_DRIFT = 0.15  # An allele that is rare in a small reference is less so in other people.
# The limits were chosen on five real sets of bulk expression. Where those are sound, the two ranges
# differ by at most 1.5 times, and the correlation is at least 0.5. Logged, they differ by over 2.
_MAX_SIZE_RATIO = 1.5  # times, between the data and the nearest mixture
# Ratios of size beyond which a sample, or all the data, must be in other units than the components.
_OTHER_UNITS, _OTHER_UNITS_OF_A_FEW = 5, 30
_SEVERAL_SAMPLES, _MANY_SAMPLES = 10, 30
_MOST_ROWS = 2000  # that are fitted again
_LARGEST_LOG = 30  # the log₂ of a billion
_MAX_RANGE_RATIO = 1.8  # times, between the orders of magnitude that the two span
_MIN_CORRELATION = 0.35  # rank correlation
_SCALE_REMEDY = (
    "Put both into the same units. If samples differ in size, as counts do, fit with "
    "loss='poisson' (--loss poisson) or sample_scale=True (--sample-scale)."
)


def warn_of_empty(empty: Array, known: Array | None, labels: Array | None, name: str) -> None:
    columns = np.setdiff1d(np.flatnonzero(empty), () if known is None else known)
    if len(columns):
        warn(
            f"{len(columns):,} of the {len(empty):,} samples of {name} "
            f"{'is' if len(columns) == 1 else 'are'} empty: {_listed(columns, labels)}. Such a "
            "sample gets the average mixture, which says nothing about it. Leave it out of what "
            "you conclude."
        )


def _listed(columns: Array, labels: Array | None) -> str:
    shown = (columns if labels is None else labels[columns])[:_MOST_LISTED].tolist()
    return ", ".join(map(repr, shown)) + ", …" * (len(columns) > _MOST_LISTED)


class _Comparison(NamedTuple):
    """The mean sample beside the mean prediction, in the rows that have entries."""

    observed: Array
    predicted: Array
    noise: Array  # the variance of each of `observed`, from the spread of the samples
    counts: Array
    a: Array
    b: Array
    W: Array

    @classmethod
    def of(cls, summary: Summary, loss: Loss, W: Array, amounts: Array) -> "_Comparison":
        counts, bounds = summary.count, loss.bounds
        noise = summary.deviations / np.maximum(counts * (counts - 1.0), 1)
        parts = summary.mean, W @ amounts, noise, counts, bounds.a, bounds.b, W
        sound = (counts > 0) & (np.asarray(loss.row_scales) == 1)
        return cls(*(np.asarray(part, np.float64)[sound] for part in parts))

    def size(self) -> float | None:
        """Return how many times as large the data is, if that is plainly not 1."""
        x, y = self.observed, self.predicted
        if not x.any() or y @ y <= 0.01 * np.square(self.W).sum(axis=0).min():
            return None  # The data is centred, so its mean has no size.
        if min(x.min(), y.min()) >= 0:
            large = y >= np.median(y[y > 0])  # The median keeps one gross value from deciding.
            ratios = x.sum() / y.sum(), float(np.median(x[large] / y[large]))
        else:
            slope = x @ y / (y @ y)
            error = 5 * np.sqrt(np.mean((x - slope * y) ** 2) / (y @ y))
            ratios = slope, slope + error * np.sign(1 - slope)
        other = min(ratios) > _MAX_SIZE_RATIO or max(ratios) < 1 / _MAX_SIZE_RATIO
        if other and ratios[0] > 0:
            return float(ratios[0])
        # Components of unlike sizes can make up for another scale, but then they fit worse.
        amounts = self._amounts_that_fit_better(self.W, x, share_left=0.7)
        size = 1.0 if amounts is None else float(amounts.sum())
        return size if size and max(size, 1 / size) > _MAX_SIZE_RATIO else None

    def offset(self) -> float | None:
        """Return a large constant that the data has beside a mixture, if that explains the gap."""
        x, W = self.observed, self.W
        amounts = self._amounts_that_fit_better(W - W.mean(axis=0), x - x.mean(), share_left=0.1)
        offset = 0.0 if amounts is None else float(np.mean(x - W @ amounts))
        return offset if abs(offset) > 0.5 * x.std() > 0 else None

    def _amounts_that_fit_better(self, W: Array, x: Array, share_left: float) -> Array | None:
        """Return free amounts that leave at most this share of the gap, beyond all chance."""
        spare, step = len(x) - W.shape[1] - 1, 1 + len(x) // _MOST_ROWS
        gap = np.sum((self.observed - self.predicted) ** 2)
        if spare < 5 or gap <= 1e-3 * (self.observed @ self.observed):
            return None
        from scipy.optimize import nnls  # It is slow to import.

        try:
            amounts = nnls(W[::step], x[::step])[0]
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        left = np.sum((x - W @ amounts) ** 2)
        return amounts if left < share_left * gap and gap - left > 50 * left / spare else None

    def ranges(self) -> tuple[float, float]:
        """Return the log of the top tenth over the middle, in the data and in the prediction."""
        order = np.argsort(self.observed.argsort().argsort() + self.predicted.argsort().argsort())
        tenths = np.array_split(order, 10)
        top, middle = tenths[-1], np.concatenate(tenths[4:6])
        with np.errstate(all="ignore"):
            x, y = (np.log(np.median(one[top]) / np.median(one[middle])) for one in self[:2])
        return float(x), float(y)

    def correlation(self) -> float:
        """Return the rank correlation, or 1 where it says nothing: many ties, or only noise."""
        x, y = self.observed, self.predicted
        if min(len(np.unique(x)), len(np.unique(y))) < max(0.5 * len(x), _MIN_ROWS_FOR_RANKS):
            return 1.0
        observed = np.corrcoef(x.argsort().argsort(), y.argsort().argsort())[0, 1]
        reliable = self.counts.min() > 2 and x.var() > 10 * self.noise.mean()
        return float(observed if reliable else observed + 4 / np.sqrt(len(x)))

    def mirrored(self) -> float:
        """Return the share of the rows that are far off, but right from the other bound."""
        x, y, width = self.observed, self.predicted, self.b - self.a
        far = np.abs(x - y) > np.maximum(0.2 * width, 4 * np.sqrt(width / 4 / self.counts))
        share = float(np.mean(far & (np.abs(self.a + self.b - x - y) < np.abs(x - y) / 3)))
        # In a few samples no row is far off by itself, but those near a bound can be together.
        inward = self.a + self.b - 2 * y
        if np.count_nonzero(near := np.abs(inward) > 0.8 * width) < _MIN_ROWS_NEAR_A_BOUND:
            return share
        moved = float(np.mean((x - y)[near] / inward[near]))
        return max(share, moved) if moved > _MOST_DRIFT else share


def _logged(means: _Comparison, highest: tuple[float, float], names: tuple[str, str]) -> str | None:
    if len(means.observed) < _MIN_ROWS_FOR_RANKS or means.correlation() < _MIN_CORRELATION:
        return None
    ranges = means.ranges()
    for one, other in (0, 1), (1, 0):
        flatter = 0 < _MAX_RANGE_RATIO * ranges[one] < ranges[other] < np.inf and ranges[other] > 1
        if flatter and 1 < highest[one] <= _LARGEST_LOG:
            return (
                f"The values of {names[one]} look logged, and those of {names[other]} do not. "
                "Mixtures add up only on a linear scale: undo the logarithm, as in 2**X - 1."
            )
    return None


def _cause(
    means: _Comparison, loss: Loss, model: Fitted, highest: tuple[float, float], *names: str
) -> str | None:
    """Return the likeliest reason why the components cannot explain the data, and its remedy."""
    data, components = names
    if logged := _logged(means, highest, (data, components)):
        return logged
    if offset := means.offset():
        return (
            f"Its values lie about {offset:.3g} from those of a mixture. Remove that background, "
            "or put both into the same units, with the same zero."
        )
    if _has_one_scale(model) and (size := means.size()):
        return (
            f"Its values are about {size:.3g} times those of the nearest mixture. {_SCALE_REMEDY}"
        )
    if (loss.needs_bounds or "alleles" in model.notes) and (share := means.mirrored()) > 0.01:
        return (
            f"At least {share:.0%} of its rows look counted from the other bound, as if alleles "
            "were swapped. Count the same allele, or answer, in both."
        )
    if means.correlation() < _MIN_CORRELATION:
        return (
            "Its mean sample looks like no mixture of them. Check that the rows are the same "
            "features in the same order: give both labels, so that they are matched."
        )
    return None


def _has_one_scale(model: Fitted) -> bool:
    return model.about.model == "bssmf" and model.sample_scale is None


def _can_be_compared(blocks: Blocks) -> bool:
    """With many gaps the rows' means are of different samples, and weights they ignore."""
    dense = blocks.density >= 0.5 and not blocks.summary.weighted
    return dense and bool(np.count_nonzero(blocks.summary.count) >= _MIN_ROWS)


def _other_units(summary: Summary, squares: Array, limit: float) -> str | None:
    """Compare the size of the entries with that of each column of squared values."""
    size = np.sqrt(summary.squares_about(0.0).sum())
    sizes = np.sqrt(summary.count @ squares)
    if size and sizes.any() and not sizes.min() / limit < size < sizes.max() * limit:
        return f"Its values are about {size / sizes.mean():.3g} times as large. {_SCALE_REMEDY}"
    return None


def _unlike_in_size(blocks: Blocks, loss: Loss, model: Fitted) -> str | None:
    """Name samples that are far larger or smaller than any mixture. The mean would hide them."""
    if not blocks.gap_free or blocks.summary.low.min() < 0 or loss.needs_bounds:
        return None
    sums = blocks.gather(column_sums, 1 / loss.units.scale)
    sums, limits = sums + loss.units.shift.sum(dtype=np.float64), model.W.sum(axis=0, dtype=float)
    far = (sums < limits.min() / _OTHER_UNITS) | (sums > limits.max() * _OTHER_UNITS)
    if not far.any():
        return None
    listed = _listed(np.flatnonzero(far), model.column_labels)
    return f"No mixture is near the size of the samples {listed}. {_SCALE_REMEDY}"


def differ_in_size(sample: Array, W: Array) -> bool:
    """Say whether the samples take far more, or far less, of these components than a mixture."""
    whole = ~np.isnan(sample).all(axis=0) & np.nan_to_num(sample).any(axis=0)
    if len(W) <= W.shape[1] or not whole.any() or np.nanmin(sample) < -0.25 * np.nanmax(sample):
        return False
    from scipy.optimize import nnls  # It is slow to import.

    sizes, step = [], 1 + len(W) // _MOST_ROWS
    for x in sample[::step, whole].T[:: 1 + int(whole.sum()) // _MANY_SAMPLES]:
        if np.count_nonzero(seen := ~np.isnan(x)) > W.shape[1]:
            with suppress(RuntimeError):
                sizes.append(nnls(W[::step][seen], x[seen])[0].sum())
    typical = float(np.median(sizes or [1]))
    extreme = min(sizes or [1]) < 1 / _OTHER_UNITS or max(sizes or [1]) > _OTHER_UNITS
    return extreme or not 1 / _MAX_SIZE_RATIO < typical < _MAX_SIZE_RATIO


def check_known(blocks: Blocks, loss: Loss, model: Fitted) -> None:
    """Refuse a `known_W` that the samples cannot be made of. The blocks are in `loss.units`."""
    summary, known = blocks.summary, model.W[:, : model.about.n_known].astype(np.float64)
    highest, names = (summary.high.max(), known.max()), ("X", "known_W")
    all_known, cause = known.shape == model.W.shape, None
    if _can_be_compared(blocks) and all_known:
        means = _Comparison.of(summary, loss, known, model.average_amounts)
        cause = _cause(means, loss, model, highest, *names)
    elif _can_be_compared(blocks):  # Free components explain anything, so only gross gaps show.
        means = _Comparison.of(summary, loss, known, np.ones(known.shape[1]))
        comparable = max(highest) > _LARGEST_LOG and means.correlation() > 2 * _MIN_CORRELATION
        cause = _logged(means, highest, names) if comparable else None
    if not cause and _has_one_scale(model):
        # A lone known component may be a faint background.
        limit = (
            _OTHER_UNITS * (1 if all_known else 2) if known.shape[1] > 1 else _OTHER_UNITS_OF_A_FEW
        )
        cause = _other_units(summary, known**2, limit)
        if all_known and not cause:
            cause = _unlike_in_size(blocks, loss, model)
    if cause:
        refuse(f"known_W cannot explain X, so the proportions would be far off. {cause}")


def check_new_data(blocks: Blocks, loss: Loss, W: Array, amounts: Array, model: Fitted) -> None:
    """Refuse new data that is unlike what was fitted. `amounts` is its mean row of H."""
    summary, about, cause = blocks.summary, model.about, None
    if model.posterior or blocks.density < 0.5 or len(W) < _MIN_ROWS:
        check_range(summary.low.min(), summary.high.max(), model)
    if _can_be_compared(blocks) and about.total_weight == about.n_observed:
        means = _Comparison.of(summary, loss, W, amounts)
        # The fit's own errors say how far off sound data may be. Other samples differ a little.
        variances = loss.variances(means.predicted, means.a, means.b)
        variances = np.maximum(variances, 0.1 * variances.mean()) * 2 * model.loss
        allowed = variances / about.total_weight * np.maximum(25 / means.counts, 0.25)
        if np.mean((means.observed - means.predicted) ** 2 / (allowed + 1e-200)) > 1:
            cause = _cause(means, loss, model, (summary.high.max(), W.max()), "X_new", "the model")
    sure = blocks.shape[1] >= _SEVERAL_SAMPLES
    if _has_one_scale(model) and loss.quadratic:
        average = W @ model.average_mixture
        squares = (average**2 + 2 * about.baseline_loss / about.total_weight)[:, None]
        limit = _OTHER_UNITS if blocks.shape[1] >= _MANY_SAMPLES else _OTHER_UNITS_OF_A_FEW
        cause = cause or _other_units(summary, squares, limit)
        sure = sure or bool(_other_units(summary, squares, _OTHER_UNITS))
    if cause and sure:
        refuse(f"The model cannot explain X_new, so the proportions would be far off. {cause}")
    if cause:  # A few samples may simply be unusual.
        warn(f"The model cannot explain X_new, so the proportions may be far off. {cause}")
    of_counts = loss.counts and about.n_known < len(model.H)
    if of_counts and (doubt := loss.doubt(blocks, sample_scale=True)):
        warn(doubt)


def check_range(low: float, high: float, model: Fitted) -> None:
    """New data may pass the bounds a little, since those are often the fit's own extremes."""
    a, b = model.widest_bounds
    if max(a - low, high - b) > (b - a) / 2 > 0:
        refuse(
            f"X_new has values from {low:g} to {high:g}, far outside the model's bounds of {a:g} "
            f"to {b:g}. Bring it to the scale of the fit."
        )
