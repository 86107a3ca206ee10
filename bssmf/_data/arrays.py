"""Turn what users pass into a plain array or a sound CSR matrix, or say why it cannot be."""

import mmap
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.resources import check_room
from bssmf_kernels.layout import Array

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


def is_mapped(array: Any) -> bool:
    """Say whether an array is a view of a file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)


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
