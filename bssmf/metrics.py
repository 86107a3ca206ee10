"""Errors of predictions, and distances between bases."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from bssmf._data.foreign_frames import as_pandas, labels_of

__all__ = ["match_columns", "mrsa", "rmse", "spectral_angle"]


def _pair(first: ArrayLike, second: ArrayLike, names: str) -> tuple[NDArray[Any], NDArray[Any]]:
    if hasattr(first, "nnz") or hasattr(second, "nnz"):
        raise TypeError(f"{names} must be dense. For sparse data, pass the entries' values.")
    first, second = (as_pandas(each, names) for each in (first, second))
    if hasattr(first, "iloc") and hasattr(second, "iloc"):
        axes = zip(*(getattr(each, "axes", ()) for each in (first, second)), strict=False)
        labelled = (pair for pair in axes if all(labels_of(axis) is not None for axis in pair))
        if not all(ours.equals(theirs) for ours, theirs in labelled):
            raise ValueError(f"{names} have different labels. Align them, or pass plain arrays.")
    one: NDArray[Any] = np.ma.filled(np.ma.asarray(first, dtype=float), np.nan)
    other: NDArray[Any] = np.ma.filled(np.ma.asarray(second, dtype=float), np.nan)
    if one.shape != other.shape:
        raise ValueError(f"{names} have shapes {one.shape} and {other.shape}. Give equal shapes.")
    return one, other


def rmse(observed: ArrayLike, predicted: ArrayLike, mask: ArrayLike | None = None) -> float:
    """Return the root mean squared error, leaving out what is NaN in `observed`.

    Parameters
    ----------
    observed, predicted : arrays of one shape
    mask : array of that shape, optional
        Booleans (True counts), or nonnegative weights.

    Returns
    -------
    float

    Examples
    --------
    >>> metrics.rmse([1, 2, np.nan], [1, 4, 9], mask=[3, 1, 1])
    1.0
    """
    truth, guess = _pair(observed, predicted, "observed and predicted")
    weights = (
        np.ones(truth.shape) if mask is None else _pair(observed, mask, "observed and mask")[1]
    )
    counted = ~np.isnan(truth) & (weights > 0)
    if not (weights >= 0).all() or not counted.any():
        raise ValueError("mask must be at least 0, and leave at least one observed entry.")
    return float(np.sqrt(np.average((truth - guess)[counted] ** 2, weights=weights[counted])))


def _angles(W: ArrayLike, reference: ArrayLike, remove_mean: bool) -> NDArray[Any]:
    """Return the angle between each column of `reference` (down) and each of W (across)."""
    units = []
    for basis in _pair(reference, W, "reference and W"):
        basis = basis.reshape(len(basis), -1)
        if not np.isfinite(basis).all():
            raise ValueError("reference or W has NaN or an infinite value. Give finite numbers.")
        basis = basis - remove_mean * basis.mean(axis=0)
        units.append((basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)).T)
    # From chords, because arccos cannot resolve an angle below 1e-8.
    apart = np.array([np.linalg.norm(units[1] - column, axis=1) for column in units[0]])
    together = np.array([np.linalg.norm(units[1] + column, axis=1) for column in units[0]])
    return np.asarray(2 * np.arctan2(apart, together))


def match_columns(W: ArrayLike, reference: ArrayLike, *, remove_mean: bool = False) -> NDArray[Any]:
    """Return the order in which `W[:, order]` has the least total angle to `reference`.

    Parameters
    ----------
    W, reference : arrays of shape (m, r)
    remove_mean : bool
        Subtract each column's mean first, as `mrsa` does.

    Returns
    -------
    ndarray of shape (r,)

    Examples
    --------
    >>> metrics.match_columns([[0, 2], [3, 0]], np.eye(2)).tolist()
    [1, 0]
    """
    return np.asarray(linear_sum_assignment(_angles(W, reference, remove_mean))[1])


def _matched_angle(W: ArrayLike, reference: ArrayLike, remove_mean: bool) -> float:
    angles = _angles(W, reference, remove_mean)
    return float(angles[linear_sum_assignment(angles)].mean())


def spectral_angle(W: ArrayLike, reference: ArrayLike) -> float:
    """Return the mean angle between best-matched columns, in radians.

    Parameters
    ----------
    W, reference : arrays of shape (m, r)

    Returns
    -------
    float

    Examples
    --------
    >>> round(metrics.spectral_angle([[1], [1]], [[1], [0]]), 3)
    0.785
    """
    return _matched_angle(W, reference, remove_mean=False)


def mrsa(W: ArrayLike, reference: ArrayLike) -> float:
    """Return the mean-removed spectral angle between best-matched columns, from 0 to 100.

    Parameters
    ----------
    W, reference : arrays of shape (m, r)

    Returns
    -------
    float

    Examples
    --------
    >>> round(metrics.mrsa([[1], [2], [3]], [[12], [14], [16]]), 3)
    0.0
    """
    return 100 / np.pi * _matched_angle(W, reference, remove_mean=True)
