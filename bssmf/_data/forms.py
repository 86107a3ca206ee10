"""Check the user's X and mask, and pick the form that holds them."""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.resources import check_room
from bssmf._data import csr
from bssmf._data.base import Matrix
from bssmf._data.complete import Dense
from bssmf._data.csr import Entries
from bssmf._data.genotypes import Genotypes
from bssmf._data.packed import PackedGenotypes
from bssmf._data.with_zeros import SparseWithZeros
from bssmf_kernels.layout import CSR, Array

# Kernels are compiled for each type that they read in place. The rest are converted first.
_READ_IN_PLACE = tuple(map(np.dtype, ("f8", "f4", "u1", "i1", "u2", "i2")))


_LONGEST = np.iinfo(np.int32).max
STREAM_IT = (
    "Use fewer samples, or give bssmf() a memory map, a Zarr array or a Dask array, which it "
    "takes a block at a time."
)


def check_matrix(matrix: Any, name: str) -> None:
    if matrix.ndim != 2:
        hint = f" For one sample, use {name}.reshape(-1, 1)." if matrix.ndim == 1 else ""
        raise ValueError(
            f"{name} must be a matrix of features × samples, but its shape is {matrix.shape}.{hint}"
        )
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {matrix.dtype}. Convert it to real numbers first.")
    if not 0 < min(matrix.shape) <= max(matrix.shape) <= _LONGEST:
        raise ValueError(
            f"{name} has shape {matrix.shape}. It needs from 1 to {_LONGEST:,} rows and columns."
        )


def shape_of(given: Any, name: str) -> tuple[int, int]:
    """Return the shape of a matrix in any form, without reading one that knows its own."""
    if len(getattr(given, "shape", ())) != 2:
        given = as_dense(given, name)
    elif np.isnan(given.shape).any():  # a Dask array
        given = given.copy().compute_chunk_sizes()
    return given.shape[0], given.shape[1]


def as_dense(given: Any, name: str) -> Array:
    if isinstance(given, str | bytes) or hasattr(given, "__fspath__"):
        raise TypeError(f"{name} must be a matrix, not a path. Load the file with bssmf.read().")
    if hasattr(given, "to_frame") and np.ndim(given) == 1:
        raise ValueError(f"{name} must be a matrix. For one sample, use {name}.to_frame().")
    # A Zarr array with rectilinear chunks raises an error when asked for `chunks`.
    chunked = hasattr(type(given), "read_chunk_sizes") or isinstance(
        getattr(given, "chunks", 0), tuple
    )
    if chunked and (size := getattr(given, "nbytes", 0)) > 0:
        check_room(size, f"Loading all of {name}", STREAM_IT)
    try:
        if hasattr(given, "columns") and hasattr(given, "iloc"):
            plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in given.dtypes)
            times = [column for column, kind in given.dtypes.items() if kind.kind in "mM"]
            if times:
                raise TypeError(f"column {times[0]!r} holds dates or times")
            if not plain:
                single = all(str(kind).lower() == "float32" for kind in given.dtypes)
                given = given.astype(object).where(given.notna(), np.nan)
                given = given.astype(np.float32 if single else np.float64)
        array = np.asarray(given)
        if array.dtype == object and array.ndim:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not a matrix of numbers ({error}). Give rows of equal length that hold "
            "only numbers, with NaN where one is missing. For a survey with a respondent in each "
            "row, give bssmf.from_answers(frame)."
        ) from error
    check_matrix(array, name)
    return array


def check_sparse(matrix: Any, name: str) -> None:
    """Refuse indices that compiled code, ours or SciPy's, would misread or follow astray."""

    def whole(indices: Array) -> bool:
        return indices.dtype.kind in "iu" or not (indices % 1).any()

    def within(indices: Array, size: int, first: int = 0) -> bool:
        inside = not len(indices) or bool(indices.min() >= first and indices.max() < size)
        return inside and whole(indices)

    check_matrix(matrix, name)
    sound = True
    if matrix.format == "coo":
        axes = zip((matrix.row, matrix.col), matrix.shape, strict=True)
        sound = all(len(index) == len(matrix.data) and within(index, size) for index, size in axes)
    elif matrix.format in ("csr", "csc", "bsr"):
        sizes = np.floor_divide(matrix.shape, getattr(matrix, "blocksize", 1))
        major, minor = sizes[::-1] if matrix.format == "csc" else sizes
        pointer = matrix.indptr
        sound = (
            len(pointer) == major + 1
            and pointer[0] == 0
            and whole(pointer)
            and bool((pointer[1:] >= pointer[:-1]).all())
            and pointer[-1] <= len(matrix.indices) == len(matrix.data)
            and within(matrix.indices[: int(pointer[-1])], minor)
        )
    elif matrix.format == "lil":
        lengths = [list(map(len, lists)) for lists in (matrix.rows, matrix.data)]
        sound = len(matrix.rows) == matrix.shape[0] and lengths[0] == lengths[1]
    elif matrix.format == "dia":
        sound = within(matrix.offsets, _LONGEST, -_LONGEST)
    if not sound:
        raise ValueError(
            f"{name} is a malformed {matrix.format.upper()} matrix: an index is outside its shape "
            f"{matrix.shape}, or its arrays do not agree. Build it again from its entries."
        )


def as_csr(given: Any, name: str, *, sum_duplicates: bool) -> Any:
    """Return a CSR matrix with sorted, distinct indices. It may share memory with `given`."""
    check_sparse(given, name)
    if given.format == "dia":
        given = _diagonals_to_coo(given)
    # A new object, because SciPy's cached flags may be stale.
    matrix = sparse.csr_array(given)
    if given.format == "lil":
        check_sparse(matrix, name)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if matrix.nnz < given.nnz and not sum_duplicates:
        entries = sparse.coo_array(given)
        pairs, counts = np.unique(np.c_[entries.row, entries.col], axis=0, return_counts=True)
        shown = ", ".join(str(tuple(pair)) for pair in pairs[counts > 1][:3].tolist())
        raise ValueError(
            f"{name} stores some (row, column) pairs more than once, such as {shown}, and SciPy "
            "would add them up. Keep one value for each pair, or build the matrix with "
            "bssmf.from_triplets(..., duplicates='last')."
        )
    return matrix


def _diagonals_to_coo(matrix: Any) -> Any:
    """SciPy's own conversion drops stored zeros, which are observations."""
    positions = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
    found = sparse.dia_array((positions, matrix.offsets), matrix.shape).tocoo()
    values = matrix.data.ravel()[found.data - 1]
    return sparse.coo_array((values, (found.row, found.col)), matrix.shape)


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
        by_column = csr.from_csr(X, _narrowest(X, dtype))
        by_row = csr.transpose(by_column, X.shape[0])
        return SparseWithZeros(by_row, X.shape[1], dtype, by_column)
    X = as_csr(X, "X", sum_duplicates=unstored == "zero")
    weights = _as_weights(mask, X.shape)
    if unstored == "missing":
        lines = csr.from_csr(X, dtype)
        return _observed(lines if weights is None else _weigh(lines, weights), X.shape[1])
    if weights is not None:
        if not _has_few_holes(weights):
            return _at_mask(X, weights, dtype)
        holes = csr.where(~weights, dtype)
        X = X + csr.to_csr(holes, np.full(len(holes.indices), np.nan, dtype), X.shape[1])
    return SparseWithZeros(csr.from_csr(X, _narrowest(X, dtype)), X.shape[1], dtype)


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
        lines = csr.from_csr(weights, dtype)
    else:
        lines = csr.where(weights.astype(bool, copy=False), dtype)
    lines = lines._replace(values=csr.look_up(X, lines, dtype))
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
        found = csr.from_csr(weights, dtype).values
    else:
        found = csr.look_up(weights, lines, dtype)
    return csr.keep(lines if weights.dtype == bool else lines._replace(weights=found), found > 0)


def _observed(lines: CSR, n_columns: int) -> Entries:
    return Entries(csr.keep(lines, ~np.isnan(lines.values)), n_columns)
