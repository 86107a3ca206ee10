"""Noticing, before a fit, that a few entries or rows would decide its squared loss.

The limits were chosen so that none of the benchmarks' real data sets is suspected.
"""

import numpy as np

from bssmf._data.base import Summary
from bssmf._data.subspace import orthonormal, right_vectors
from bssmf_kernels.layout import Array

_APART = 4  # times as far out as all the rest, or as widely spread
_LEAST_SIDE = 12  # rows and columns, below which residuals say too little
_FEW_ROWS, _FEW_ENTRIES = 0.05, 0.003
_ROWS_A_COMPONENT = 8  # With fewer, a sound row may be the only one to show a component.
_MOST = 0.6  # of the loss
_EXACT = 1e-3  # of the variance. A fit that leaves less has nothing to gain.


def far_value(summary: Summary) -> float | None:
    """Return the extreme of a few entries that stand apart from all the data, and weigh much."""
    seen = summary.count > 2
    if np.count_nonzero(seen) < 3:
        return None
    means, deviations = summary.mean[seen], summary.deviations[seen]
    for sign, ends, others in (1, summary.high, summary.low), (-1, summary.low, summary.high):
        ends, base = sign * ends[seen], np.median(sign * others[seen])
        order = np.argsort(-ends)[: len(ends) // 2 + 1]
        reach = ends[order] - base
        for last in np.flatnonzero((reach[:-1] > _APART * reach[1:]) & (reach[1:] > 0)):
            rows = order[: last + 1]
            squares = np.square(ends[rows] - sign * means[rows])
            # Otherwise the whole row is large, and no entry of it is at fault.
            alone = squares > 0.1 * deviations[rows]
            alone &= np.square(sign * means[rows] - base) < 0.1 * squares
            if squares[alone].sum() > 0.05 * deviations.sum():
                return float(sign * ends[rows][alone].max())
    return None


def loud_rows(spreads: Array) -> Array:
    """Return the few rows that vary far more than all the others, as in other units."""
    order = np.argsort(-spreads)
    ranked = spreads[order]
    for count in range(1, min(1 + max(2, int(_FEW_ROWS * len(order))), (len(order) + 1) // 2)):
        apart = ranked[count - 1] > _APART * ranked[count] > 0
        if apart and np.sum(ranked[:count] ** 2) > np.sum(ranked[count:] ** 2):
            return order[:count]
    return order[:0]


def what_decides(sample: Array, rank: int, labels: Array | None) -> str | None:
    """Name what would, from the residuals of some columns' leading principal components."""
    if (seen := ~np.isnan(sample)).all():
        centred = sample - sample.mean(axis=1, keepdims=True)
    else:
        sample, seen = (one[:, seen.any(axis=0)] for one in (sample, seen))
        means = np.nansum(sample, axis=1) / np.maximum(seen.sum(axis=1), 1)
        centred = np.where(seen, sample - means[:, None], 0)
    (m, n), reach = sample.shape, max(centred.max(initial=0), -centred.min(initial=0))
    if n < _LEAST_SIDE or not reach:
        return None
    centred /= reach
    variances = np.einsum("ij,ij->i", centred, centred)
    rows = loud_rows(np.sqrt(variances))
    if len(rows):  # Such a row may be all of the variance, so only the others show what is left.
        left = _residuals(centred, seen, max(rank - 1, 1))[0]
        if np.sum(np.delete(left, rows, 0) ** 2) > _EXACT * np.delete(variances, rows).sum():
            return _named(rows, labels, "vary far more than all others")
    if m < _LEAST_SIDE or 2 * rank > min(m, n) or 2 * np.count_nonzero(sample == 0) > sample.size:
        return None
    residuals, H = _residuals(centred, seen, rank)
    squares = residuals**2
    if (total := squares.sum()) <= _EXACT * variances.sum():
        return None
    # Where the noise grows with the values, the largest hold much of the loss and are sound.
    if min(map(_share_of_the_largest, (squares, _standardised(residuals, seen) ** 2))) > _MOST:
        return "a few entries hold most of the squared loss"
    if m >= _ROWS_A_COMPONENT * rank and n >= _ROWS_A_COMPONENT * rank:
        rows = _unpredictable(centred, H)  # A row that has taken a component has no residual.
        if 0 < len(rows) <= 2 * _FEW_ROWS * m and variances[rows].sum() > 0.25 * total:
            return _named(rows, labels, "are unlike all others")
    return None


def _named(rows: Array, labels: Array | None, fault: str) -> str:
    listed = ", ".join(map(repr, (rows if labels is None else labels[rows])[:5].tolist()))
    return f"a few rows ({listed}) {fault}"


def _residuals(centred: Array, seen: Array, rank: int) -> tuple[Array, Array]:
    """Return what a subspace of this rank leaves, and an orthonormal row for each column."""
    filled, H = centred, right_vectors(centred, min(rank, *centred.shape), 0)
    for _ in range(6 if seen.all() else 20):
        H = right_vectors(filled, H, 1)
        fitted = (filled @ H) @ H.T
        filled = np.where(seen, centred, fitted)
    return filled - fitted, H


def _share_of_the_largest(squares: Array) -> float:
    count = max(3, int(_FEW_ENTRIES * squares.size))
    return float(np.partition(squares.ravel(), -count)[-count:].sum() / squares.sum())


def _standardised(residuals: Array, seen: Array) -> Array:
    """Divide by each row's typical residual, and then by each column's, where that is large."""
    for axis in 1, 0:
        sizes = np.where(seen, np.abs(residuals), np.abs(residuals[seen]).mean())
        typical = np.median(sizes, axis, keepdims=True)
        residuals = residuals / np.maximum(typical, max(np.median(typical), 1e-30))
    return residuals


def _unpredictable(centred: Array, H: Array) -> Array:
    """Return the rows that mostly lie outside the directions in which the others vary."""
    sizes = np.linalg.norm(centred, axis=1, keepdims=True)
    unit = centred / np.where(sizes > 0, sizes, 1)
    loadings = orthonormal(unit @ right_vectors(unit, H, 2))
    H = unit.T @ loadings
    leverages = np.square(loadings).sum(axis=1).clip(max=0.999)
    left = np.square(unit - loadings @ H.T).sum(axis=1) / (1 - leverages) ** 2
    return np.flatnonzero(left > max(0.5, 10 * np.median(left[sizes[:, 0] > 0])))
