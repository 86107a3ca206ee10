"""Checks of input that need more than one argument, and the labels that come with X."""

from typing import Any, NamedTuple

import numpy as np

from bssmf._constraints import Bounds
from bssmf._data.arrays import as_dense
from bssmf._labels import Labelled
from bssmf_kernels.layout import Array


class Unlabelled(NamedTuple):
    X: Any
    mask: Any
    rows: Array | None
    columns: Array | None


def _split_labels(X: Any) -> tuple[Any, Array | None, Array | None]:
    if isinstance(X, Labelled):
        return X.matrix, X.row_labels, X.column_labels
    if hasattr(X, "iloc") and hasattr(X, "columns"):
        return X, X.index.to_numpy(copy=True), X.columns.to_numpy(copy=True)
    return X, None, None


def _check_same(name: str, theirs: Array | None, ours: Array | None) -> None:
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        raise ValueError(f"{name} labels than X. Give it X's, in X's order.")


def take_labels(X: Any, mask: Any, init: Any = None) -> Unlabelled:
    """Separate X from its labels. A labelled mask or start must have the same ones."""
    X, rows, columns = _split_labels(X)
    mask, mask_rows, mask_columns = _split_labels(mask)
    _check_same("mask has other row", mask_rows, rows)
    _check_same("mask has other column", mask_columns, columns)
    if isinstance(init, tuple):
        _check_same("init's W has other row", _split_labels(init[0])[1], rows)
        _check_same("init's H has other column", _split_labels(init[1])[2], columns)
    return Unlabelled(X, mask, rows, columns)


def by_row_label(bound: Any, name: str, rows: Array | None) -> Any:
    """Put a pandas Series of bounds into the order of X's row labels."""
    if rows is None or not hasattr(bound, "iloc") or np.array_equal(bound.index, rows):
        return bound
    if not bound.index.is_unique or not all(label in bound.index for label in rows):
        raise ValueError(
            f"{name} is labelled, but not with X's row labels. Bounds are per row (feature): "
            "give one for each label, or a plain array in the order of X's rows."
        )
    return bound.loc[rows]


def check_rank(rank: int, shape: tuple[int, int]) -> None:
    if rank > min(shape):
        raise ValueError(
            f"r is {rank}, but X has {shape[0]} rows and {shape[1]} columns. "
            f"Choose r from 1 to {min(shape)}."
        )


def check_start(
    init: tuple[Any, Any], model: str, rank: int, n_columns: int, bounds: Bounds
) -> tuple[Array, Array]:
    """Return a given start as arrays, or refuse it if it is infeasible by more than rounding."""
    W, H = as_dense(init[0], "init's W"), as_dense(init[1], "init's H")
    for name, factor, shape in ("W", W, (len(bounds.a), rank)), ("H", H, (rank, n_columns)):
        if factor.shape != shape:
            raise ValueError(f"init's {name} has shape {factor.shape}. Give one of shape {shape}.")
        if not np.isfinite(factor).all():
            raise ValueError(f"init's {name} has NaN or an infinite value. Give finite numbers.")
    slack = (
        4
        * np.finfo(np.float32 if np.float32 in (W.dtype, bounds.a.dtype) else np.float64).eps
        * np.abs(W)
    )
    outside = (W + slack < bounds.a[:, None]) | (W - slack > bounds.b[:, None])
    if outside.any():
        i, k = np.argwhere(outside)[0]
        raise ValueError(
            f"init's W is infeasible: W[{i}, {k}] = {W[i, k]:g} is outside that row's bounds "
            f"[{bounds.a[i]:g}, {bounds.b[i]:g}]. Clip W, or pass wider a and b."
        )
    if model != "mf" and (H < 0).any():
        raise ValueError("init's H is infeasible: it has a negative value. Clip it at 0.")
    sums = H.sum(axis=0, dtype=np.float64)
    if model == "bssmf" and (np.abs(sums - 1) > 1e-5).any():
        j = np.argmax(np.abs(sums - 1))
        raise ValueError(
            f"init's H is infeasible: column {j} sums to {sums[j]:g}, not 1. Use H / H.sum(axis=0)."
        )
    return W, H
