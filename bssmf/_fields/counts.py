"""Counts, and intensities such as bulk expression: their noise grows with their size."""

import numpy as np

from bssmf._setup.posing import OpenData
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

_HIGHEST_BOUNDED = 100  # Shares, percentages and logarithms stay below it.
_LEVELS_DIFFER = 3  # times, between the top twentieth of the features and the middle one
_LEAST_SIDE = 10  # rows and columns, below which the values say too little
_AT_THE_CEILING = 0.02  # of the rows. If more reach the highest value, it is the end of a scale.
_DEPTHS_DIFFER = 3  # times, between the outer deciles of the samples' totals


def defaults(settings: Settings, data: OpenData) -> Settings:
    summary = data.blocks.summary
    if settings.is_bounded or summary.low.min() < 0 or not settings.allows(loss="poisson"):
        return settings
    if data.given.kind == "counts" and are_whole(data.sample):
        return settings.choosing("X holds raw counts", loss="poisson")
    # The rest is guessed from the values, so anything that speaks for the squared loss prevails.
    squared = settings.prior or settings.min_volume or settings.center is not True
    if squared or settings.sample_scale is False or settings.model != "bssmf":
        return settings
    if data.given.kind not in (None, "sparse", "counts") or summary.weighted:
        return settings
    if settings.known_H is not None:
        return settings
    W = settings.known_W
    if W is not None and W.shape[1] == settings.rank and _are_intensities(W, data):
        return settings.choosing("X holds intensities, with a full reference", loss="poisson")
    if W is not None and _are_sparse_counts(W, data):
        return settings.choosing("X holds counts, beside known sources", loss="poisson")
    if look_counted(data):
        return settings.choosing("X looks like raw counts", loss="poisson")
    return settings


def _are_intensities(W: Array, data: OpenData) -> bool:
    """They pass any usual bound, and a few features are far above the others."""
    levels, highest = W.max(axis=1), max(data.blocks.summary.high.max(), W.max())
    skewed = np.quantile(levels, 0.95) > _LEVELS_DIFFER * np.median(levels)
    return bool(W.min() >= 0 and highest > _HIGHEST_BOUNDED and skewed)


def _are_sparse_counts(W: Array, data: OpenData) -> bool:
    """One sample has no depths to compare, but a few features hold most of its counts."""
    levels = np.sort(data.blocks.summary.mean)
    skewed = (
        levels[-len(levels) // 10 :].sum() > 0.5 * levels.sum() and levels[-1] > _HIGHEST_BOUNDED
    )
    return bool(
        W.min() >= 0 and len(levels) >= 5 * _LEAST_SIDE and skewed and are_whole(data.sample)
    )


def are_whole(values: Array) -> bool:
    return not (values > np.floor(values)).any()


def are_mostly_low(values: Array) -> bool:
    """Say whether positive values are as small counts are: the lowest is by far the commonest."""
    _, repeats = np.unique(values[values > 0], return_counts=True)
    return len(repeats) > 1 and bool(
        repeats[0] == repeats.max() >= max(5 * repeats[-1], 0.1 * repeats.sum())
    )


def look_counted(data: OpenData) -> bool:
    """Counts are mostly zeros and ones, or else all of a sample's grow with its depth."""
    summary, blocks = data.blocks.summary, data.blocks
    at_the_ceiling = np.count_nonzero(summary.high == summary.high.max())
    if at_the_ceiling > max(2, _AT_THE_CEILING * len(summary.high)) or summary.low.min() < 0:
        return False
    if (
        blocks.density < 0.9
        or not are_whole(summary.high)
        or min(blocks.shape) < _LEAST_SIDE
        or not are_whole(sample := data.sample)
    ):
        return False
    if 2 * np.count_nonzero(sample == 0) > sample.size and are_mostly_low(sample):
        return True
    # Logarithms, so that in a table of mixed units no single row stands for the depth.
    halves = np.array([np.nansum(np.log1p(sample[first::2]), axis=0) for first in (0, 1)])
    low, high = np.quantile(np.nansum(sample, axis=0), [0.1, 0.9])
    if high <= _DEPTHS_DIFFER * low or not np.ptp(halves, axis=1).all():
        return False
    return bool(np.corrcoef(halves)[0, 1] > 0.8)
