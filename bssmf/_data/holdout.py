"""Divide a matrix's observed entries in two, or take some of its lines, and keep its kind."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.resources import check_room
from bssmf._data.annotated import in_memory
from bssmf._data.forms import as_csr, as_dense
from bssmf._data.frames import frame_as_csc, frame_like, unstored_in_frame
from bssmf._data.labels import DataAndLabels, Labelled
from bssmf._data.packed import PackedGenotypes

# Given the column of each observed entry, row by row, marks those that are held out.
Draw = Callable[[np.ndarray], np.ndarray]
ZEROS_CANNOT_BE_HELD_OUT = (
    "With unstored='zero', holding out a share of the entries would make X dense. Pass a dense "
    "sample of its columns, such as X[:, :2000].toarray(), or hold nothing out. Counts can be "
    "divided instead, under loss='poisson'."
)


def hold_out(X: Any, draw: Draw) -> tuple[Any, Any]:
    """Return X without the drawn entries, and X with only those. Masked arrays share X's values."""
    if isinstance(X, Labelled):
        X = replace(X, matrix=in_memory(X.matrix))
        if X.unstored == "zero" and not isinstance(X.matrix, np.ndarray):
            raise ValueError(ZEROS_CANNOT_BE_HELD_OUT)
        train, test = hold_out(X.matrix, draw)
        return replace(X, matrix=train), replace(X, matrix=test)
    if unstored_in_frame(X) == "missing":
        train, test = hold_out(frame_as_csc(X), draw)
        return frame_like(X, train), frame_like(X, test)
    return _hold_out_sparse(X, draw) if sparse.issparse(X) else _hold_out_dense(X, draw)


def by_whole_answers(draw: Draw, X: Any, groups: np.ndarray) -> np.ndarray:
    """Draw a sample's rows of one question together, since they give each other away."""
    rows, columns, _ = _distinct_entries(X) if sparse.issparse(X) else observed_entries(X)
    questions, n = np.where(groups < 0, -1 - np.arange(len(groups)), groups), X.shape[1]
    answers, inverse = np.unique(
        questions[rows].astype(np.int64) * n + columns, return_inverse=True
    )
    return np.asarray(draw(answers % n)[inverse])


def observed_entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, column and value of each entry that is stored, unmasked and not NaN."""
    if isinstance(matrix, PackedGenotypes):
        strips = [(rows.start, *observed_entries(matrix[rows])) for rows in matrix.strips()]
        parts = zip(*((top + rows, *rest) for top, rows, *rest in strips), strict=True)
        rows, columns, values = map(np.concatenate, parts)
        return rows, columns, values
    if sparse.issparse(matrix):
        stored = matrix.tocoo()
        seen = ~np.isnan(stored.data)
        return stored.row[seen], stored.col[seen], stored.data[seen]
    values = np.asarray(matrix)
    rows, columns = np.nonzero(~np.isnan(values) & ~np.ma.getmask(matrix))
    return rows, columns, values[rows, columns]


def _distinct_entries(X: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the observed entries row by row."""
    return observed_entries(as_csr(X, "X", sum_duplicates=False))


def _sparse_like(X: Any, values: np.ndarray, places: Any, shape: tuple[int, int]) -> Any:
    kind = sparse.coo_matrix if isinstance(X, sparse.spmatrix) else sparse.coo_array
    # Blocks and diagonals are padded with zeros, which would become observations.
    layout = "csr" if X.format in ("bsr", "dia") else X.format
    return kind((values, places), shape=shape).asformat(layout)


def _hold_out_sparse(X: Any, draw: Draw) -> tuple[Any, Any]:
    rows, columns, values = _distinct_entries(X)
    held = draw(columns)
    train, test = (
        _sparse_like(X, values[side], (rows[side], columns[side]), X.shape)
        for side in (~held, held)
    )
    return train, test


def _hold_out_dense(X: Any, draw: Draw) -> tuple[Any, Any]:
    if hasattr(X, "iloc"):
        parts = _hold_out_dense(X.astype(float).to_numpy(), draw)
        train, test = (type(X)(part, index=X.index, columns=X.columns) for part in parts)
        return train, test
    check_room(12 * math.prod(np.shape(X)), "Splitting X", "Split a sample of its columns.")
    values = np.asarray(X)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"X has dtype {values.dtype}. Convert it to floats, with NaN for missing.")
    observed = ~np.isnan(values) & ~np.ma.getmask(X)
    held = np.zeros(values.shape, dtype=bool)
    columns = np.broadcast_to(np.arange(values.shape[1], dtype=np.int32), values.shape)
    held[observed] = draw(columns[observed])
    kept = observed & ~held
    if np.ma.isMaskedArray(X):
        return np.ma.array(values, mask=~kept), np.ma.array(values, mask=~held)
    values = values.astype(np.float32 if values.dtype == np.float32 else np.float64, copy=False)
    return np.where(kept, values, np.nan), np.where(held, values, np.nan)


def take_columns(X: Any, chosen: np.ndarray) -> Any:
    """Return these columns, in the data's own form. They may repeat."""
    if isinstance(X, Labelled):
        labels = None if X.column_labels is None else X.column_labels[chosen]
        return replace(
            X,
            matrix=take_columns(in_memory(X.matrix), chosen),
            column_labels=labels,
            scene_shape=None,
            sample_table=None if X.sample_table is None else X.sample_table.iloc[chosen],
        )
    if isinstance(X, PackedGenotypes):
        return X.of_people(chosen)
    X = in_memory(X)
    if sparse.issparse(X):
        taken = sparse.csc_array(X)[:, chosen].tocoo()
        return _sparse_like(X, taken.data, taken.coords, taken.shape)
    if hasattr(X, "iloc"):
        return X.iloc[:, chosen]
    if hasattr(X, "oindex"):  # Zarr
        return X.oindex[:, chosen]
    return (X if hasattr(X, "dask") else np.asanyarray(X))[:, chosen]


def take_rows(X: Any, chosen: np.ndarray) -> Any:
    """Return these rows of unlabelled data, in its own form. They may repeat."""
    if isinstance(X, PackedGenotypes):
        return X.of_snps(chosen)
    X = in_memory(X)
    if sparse.issparse(X):
        return sparse.csr_array(X)[chosen]
    if hasattr(X, "iloc"):
        return X.iloc[chosen]
    if isinstance(X, np.ndarray):
        check_room(
            X[:1].nbytes * len(chosen), "Taking rows of X", "Use fewer samples, or a Dask array."
        )
    return (X if hasattr(X, "shape") else as_dense(X, "X"))[chosen]


def only_rows(given: DataAndLabels, chosen: np.ndarray) -> DataAndLabels:
    mask = None if given.mask is None else take_rows(given.mask, chosen)
    rows = None if given.rows is None else np.asarray(given.rows)[chosen]
    return given._replace(
        X=take_rows(given.X, chosen), mask=mask, rows=rows, simplices=None, questions=None
    )
