"""Check the user's X and mask, and pick the form that holds them."""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.resources import check_room
from bssmf._data import lines as sparse_lines
from bssmf._data.arrays import STREAM_IT, as_csr, as_dense, check_sparse
from bssmf._data.base import Matrix
from bssmf._data.complete import Dense
from bssmf._data.entries import Entries
from bssmf._data.genotypes import Genotypes
from bssmf._data.packed import PackedGenotypes
from bssmf._data.with_zeros import SparseWithZeros
from bssmf_kernels.layout import CSR, Array

# Kernels are compiled for each type that they read in place. The rest are converted first.
_READ_IN_PLACE = tuple(map(np.dtype, ("f8", "f4", "u1", "i1", "u2", "i2")))


def working_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def as_matrix(X: Any, mask: Any, unstored: str, dtype: np.dtype | None = None) -> Matrix:
    """Return X in the form that suits it. Neither X nor the mask is ever written to."""
    with np.errstate(invalid="ignore", over="ignore"):  # Both are reported below.
        if isinstance(X, PackedGenotypes) and mask is None:
            return Genotypes(X, dtype or X.dtype)
        if sparse.issparse(X):
            matrix = _from_sparse(X, mask, unstored, dtype or working_dtype(X.dtype))
        else:
            hidden = np.ma.getmask(X) if np.ma.isMaskedArray(X) else np.ma.nomask
            X = as_dense(X, "X")
            weights = _as_weights(mask, X.shape)
            if hidden is not np.ma.nomask:
                weights = ~hidden if weights is None else _dense(weights) * ~hidden
            matrix = _from_dense(X, weights, dtype or working_dtype(X.dtype))
    summary = matrix.summary
    infinite = np.flatnonzero((summary.low == -np.inf) | (summary.high == np.inf))
    if len(infinite):
        raise ValueError(
            f"X has an infinite value in row {infinite[0]}. Replace it with a finite number, "
            "or with NaN to treat it as missing."
        )
    if not np.isfinite(summary.deviations).all():
        raise ValueError("X has values so large that their squares overflow. Scale X down.")
    return matrix


def _dense(weights: Any) -> Array:
    return np.asarray(weights.toarray() if sparse.issparse(weights) else weights)


def as_mask(mask: Any) -> Any:
    if sparse.issparse(mask):
        return as_csr(mask, "mask", sum_duplicates=False)
    return as_dense(np.ma.filled(mask, 0) if np.ma.isMaskedArray(mask) else mask, "mask")


def check_mask_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if given != shape:
        hint = "did you mean mask.T?" if given == shape[::-1] else "give one value per entry."
        raise ValueError(f"mask has shape {given}, but X has shape {shape}: {hint}")


def _as_weights(mask: Any, shape: tuple[int, ...]) -> Any:
    """Return the mask as an array or a CSR matrix: boolean, unless it has real weights."""
    if mask is None:
        return None
    mask = as_mask(mask)
    check_mask_shape(mask.shape, shape)
    values = mask.data if sparse.issparse(mask) else mask
    if values.dtype == bool or not values.size:
        return mask.astype(bool, copy=False)
    low, high = values.min(), values.max()
    if not (low >= 0 and high < np.inf):
        found = "a negative weight" if low < 0 else "a weight that is NaN or infinite"
        raise ValueError(f"mask has {found}. Weights are finite and at least 0; 0 means missing.")
    binary = high <= 1 and np.count_nonzero(values) == np.count_nonzero(values == 1)
    return mask.astype(bool) if binary else mask


def _readable(X: Array, dtype: np.dtype) -> Array:
    """Return X itself if the kernels can read it where it is, and else a copy."""
    known = X.dtype in _READ_IN_PLACE
    if known and X.itemsize in X.strides and X.flags.aligned:
        return X
    kind = X.dtype if known else np.dtype(np.uint8) if X.dtype == bool else dtype
    check_room(X.size * kind.itemsize, f"Copying X as {kind}", STREAM_IT)
    copied = X.astype(kind)
    return copied if kind.itemsize in copied.strides else copied.copy()


def _has_few_holes(weights: Any) -> bool:
    """Holes cost as much as entries do, so the shorter of the two lists is kept."""
    plain = weights.dtype == bool and not sparse.issparse(weights)
    return plain and 2 * int(np.count_nonzero(weights)) >= weights.size


def _from_dense(X: Array, weights: Any, dtype: np.dtype) -> Matrix:
    if weights is None or _has_few_holes(weights):
        whole = Dense(_readable(X, dtype), weights, dtype)
        if 2 * whole.summary.n_observed >= X.size:
            return whole
        weights = ~whole.missing()
    return _at_mask(X, weights, dtype)


def _from_sparse(X: Any, mask: Any, unstored: str, dtype: np.dtype) -> Matrix:
    if X.format == "csc" and mask is None and unstored == "zero":  # as the cells of an AnnData are
        check_sparse(X, "X")
        X = as_csr(X.T, "X", sum_duplicates=True).T
        by_column = sparse_lines.from_csr(X, _narrowest(X, dtype))
        by_row = sparse_lines.transpose(by_column, X.shape[0])
        return SparseWithZeros(by_row, X.shape[1], dtype, by_column)
    X = as_csr(X, "X", sum_duplicates=unstored == "zero")
    weights = _as_weights(mask, X.shape)
    if unstored == "missing":
        lines = sparse_lines.from_csr(X, dtype)
        return _observed(lines if weights is None else _weigh(lines, weights), X.shape[1])
    if weights is not None:
        if not _has_few_holes(weights):
            return _at_mask(X, weights, dtype)
        holes = sparse_lines.where(~weights, dtype)
        X = X + sparse_lines.to_csr(holes, np.full(len(holes.indices), np.nan, dtype), X.shape[1])
    return SparseWithZeros(sparse_lines.from_csr(X, _narrowest(X, dtype)), X.shape[1], dtype)


def _narrowest(X: Any, dtype: np.dtype) -> np.dtype:
    """Counts wait in single precision, which holds them exactly, until the fit has chosen."""
    small = X.dtype.kind in "bu" or (X.dtype.kind == "i" and X.data.min(initial=0) >= 0)
    return np.dtype(np.float32) if small and X.data.max(initial=0) < 2**24 else dtype


def _at_mask(X: Any, weights: Any, dtype: np.dtype) -> Entries:
    """Read X wherever the mask has a weight."""
    count = weights.nnz if sparse.issparse(weights) else int(np.count_nonzero(weights))
    check_room(
        count * (8 + 3 * dtype.itemsize), f"Listing X's {count:,} observed entries", STREAM_IT
    )
    if sparse.issparse(weights):
        lines = sparse_lines.from_csr(weights, dtype)
    else:
        lines = sparse_lines.where(weights.astype(bool, copy=False), dtype)
    lines = lines._replace(values=sparse_lines.look_up(X, lines, dtype))
    all_weigh_one = weights.dtype == bool and not sparse.issparse(weights)
    return _observed(lines if all_weigh_one else _weigh(lines, weights), X.shape[1])


def _weigh(lines: CSR, weights: Any) -> CSR:
    dtype = lines.values.dtype
    same_pattern = (
        sparse.issparse(weights)
        and np.array_equal(weights.indptr, lines.pointer)
        and np.array_equal(weights.indices, lines.indices)
    )
    if same_pattern:
        found = sparse_lines.from_csr(weights, dtype).values
    else:
        found = sparse_lines.look_up(weights, lines, dtype)
    return sparse_lines.keep(
        lines if weights.dtype == bool else lines._replace(weights=found), found > 0
    )


def _observed(lines: CSR, n_columns: int) -> Entries:
    return Entries(sparse_lines.keep(lines, ~np.isnan(lines.values)), n_columns)
