"""Choose the units that a fit works in."""

import numpy as np

from bssmf._data.summary import Summary, Units
from bssmf._problem.constraints import Bounds
from bssmf._problem.settings import Settings
from bssmf_kernels.layout import Array

# Rows are on one scale if their pooled range is at most this many times a typical row's.
_ONE_SCALE = 4
# Bounds this many times wider than their data are a limit, and say nothing of its scale.
_LOOSE = 8


def choose_units(summary: Summary, bounds: Bounds, settings: Settings, dtype: np.dtype) -> Units:
    shift, width = np.zeros(len(summary.count)), np.ones(len(summary.count))
    if settings.prior:
        origin, width = _common_scale(summary, bounds)
        if settings.model == "bssmf":
            shift = origin + width * np.average(
                (summary.mean - origin) / width, weights=summary.count
            )
    elif settings.scaled:
        pass
    elif settings.model == "bssmf" and settings.center is True and settings.solver == "auto":
        shift += summary.filled_means
    elif settings.model == "bssmf":
        shift += summary.overall_mean if settings.center is True else float(settings.center)
    reach = np.maximum(summary.high - shift, shift - summary.low) / width
    units = Units.around(shift, reach.max(), dtype)
    return units._replace(scale=(units.scale / width).astype(dtype))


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
