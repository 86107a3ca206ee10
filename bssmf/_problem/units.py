"""The units in which the squared loss is minimised: a shift and a scale for each row."""

from typing import Literal, NamedTuple

import numpy as np

from bssmf._data.base import Summary, Units
from bssmf._problem.bounds import Bounds
from bssmf_kernels.layout import Array

# Rows are on one scale if their pooled range is at most this many times a typical row's.
_ONE_SCALE = 4
# Bounds this many times wider than their data are a limit, and say nothing of its scale.
_LOOSE = 8


class Centring(NamedTuple):
    """What a method asks of the units."""

    centre: Literal["each row", "all rows"] | float  # a mean to subtract, or a number
    common_scale: bool = False  # whether rows are brought to one range, to share a prior


def units_of_data(summary: Summary, bounds: Bounds, centring: Centring) -> Units:
    shift, width = np.zeros(len(summary.count)), np.ones(len(summary.count))
    if centring.common_scale:
        origin, width = _common_scale(summary, bounds)
    if not isinstance(centring.centre, str):
        shift += centring.centre
    elif centring.common_scale:
        shift = origin + width * np.average((summary.mean - origin) / width, weights=summary.count)
    else:
        shift += summary.filled_means if centring.centre == "each row" else summary.overall_mean
    reach = np.maximum(summary.high - shift, shift - summary.low) / width
    units = Units.around(shift, reach.max(), bounds.a.dtype)
    return units._replace(scale=(units.scale / width).astype(bounds.a.dtype))


def units_of_basis(W: Array, centring: Centring) -> Units:
    shift = W.mean(axis=1)
    if centring.centre != "each row":
        shift[:] = shift.mean() if centring.centre == "all rows" else centring.centre
    return Units.around(shift, float(np.abs(W.T - shift).max()), W.dtype)


def _common_scale(summary: Summary, bounds: Bounds) -> tuple[Array, Array]:
    """Return an origin and a relative width for each row, that let all rows share one prior.

    Given bounds are the row's scale. Observed extremes are a poor guide in a thin row, so they are
    used only where the rows plainly differ, as the columns of a table in mixed units do.
    """
    low, high = summary.ranges()
    order = np.argsort(high - low)
    entries = (summary.count * (high > low))[order].cumsum()
    typical = (high - low)[order[entries.searchsorted(entries[-1] / 2)]]
    rows = ~bounds.given
    if rows.any() and high[rows].max() - low[rows].min() <= _ONE_SCALE * typical:
        low, high = low[rows].min(), high[rows].max()
    a, b = _tightened(summary, bounds)
    low, high = np.where(rows, low, a), np.where(rows, high, b)
    width = np.where(high > low, high - low, typical or 1.0)
    return low, width / np.median(width)


def _tightened(summary: Summary, bounds: Bounds) -> tuple[Array, Array]:
    """Replace loose bounds by the extremes of all the rows that share them."""
    group = np.unique(bounds.a, return_inverse=True)[1] * len(bounds.a)
    group = np.unique(group + np.unique(bounds.b, return_inverse=True)[1], return_inverse=True)[1]
    low, high = np.full(len(group), np.inf), np.full(len(group), -np.inf)
    np.minimum.at(low, group, summary.low)
    np.maximum.at(high, group, summary.high)
    low, high, entries = low[group], high[group], np.bincount(group, summary.count)[group]
    loose = (entries > 3) & (high > low) & (bounds.b - bounds.a > _LOOSE * (high - low))
    return np.where(loose, low, bounds.a), np.where(loose, high, bounds.b)
