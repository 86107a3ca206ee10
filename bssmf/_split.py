"""Hold out observed entries, to measure a fit on what it has not seen."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._labels import Labelled


def split_entries(
    X: Any, test_fraction: float = 0.1, random_state: int | np.random.Generator | None = None
) -> tuple[Any, Any]:
    """Split the observed entries of X at random into a training and a test set.

    Parameters
    ----------
    X : array, masked array, DataFrame, SciPy sparse matrix or Labelled
        NaN, masked and unstored entries are missing.
    test_fraction : float
        The share of the observed entries to hold out. Each side gets at least one.
    random_state : int, Generator or None
        The same seed gives the same split for the same data in any form.

    Returns
    -------
    train, test
        Each has the kind, shape and labels of X, with the other's entries missing.
    """
    if not isinstance(test_fraction, Real) or not 0 < test_fraction < 1:
        raise ValueError(
            f"test_fraction is {test_fraction!r}. Pass a share between 0 and 1, such as 0.1."
        )
    rng = np.random.default_rng(random_state)
    if isinstance(X, Labelled):
        train, test = split_entries(X.matrix, test_fraction, rng)
        return replace(X, matrix=train), replace(X, matrix=test)
    if np.ndim(X) != 2:
        raise ValueError(f"X has shape {np.shape(X)}. Pass a 2-D matrix, features × samples.")
    if sparse.issparse(X):
        return _split_sparse(X, test_fraction, rng)
    return _split_dense(X, test_fraction, rng)


def observed_entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, column and value of each entry that is stored and is not NaN."""
    if sparse.issparse(matrix):
        stored = matrix.tocoo()
        seen = ~np.isnan(stored.data)
        return stored.row[seen], stored.col[seen], stored.data[seen]
    rows, columns = np.nonzero(~np.isnan(matrix))
    return rows, columns, matrix[rows, columns]


def _draw(count: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Mark which of `count` entries are held out."""
    if count < 2:
        raise ValueError(f"X has {count} observed entries. A split needs at least 2.")
    held = np.zeros(count, dtype=bool)
    held[: min(max(round(fraction * count), 1), count - 1)] = True
    rng.shuffle(held)
    return held


def _split_sparse(X: Any, fraction: float, rng: np.random.Generator) -> tuple[Any, Any]:
    rows, columns, values = observed_entries(X)
    order = np.lexsort((columns, rows))
    rows, columns, values = rows[order], columns[order], values[order]
    repeated = np.flatnonzero((np.diff(rows) == 0) & (np.diff(columns) == 0))
    if len(repeated):
        raise ValueError(
            f"X stores duplicate pairs, such as ({rows[repeated[0]]}, {columns[repeated[0]]}). "
            "Merge them with from_triplets(..., duplicates='last') or duplicates='mean'."
        )
    held = _draw(len(values), fraction, rng)
    kind = sparse.coo_matrix if isinstance(X, sparse.spmatrix) else sparse.coo_array
    # Blocks and diagonals are padded with zeros, which would become observations.
    layout = "csr" if X.format in ("bsr", "dia") else X.format
    train, test = (
        kind((values[side], (rows[side], columns[side])), shape=X.shape).asformat(layout)
        for side in (~held, held)
    )
    return train, test


def _split_dense(X: Any, fraction: float, rng: np.random.Generator) -> tuple[Any, Any]:
    if hasattr(X, "iloc"):
        parts = _split_dense(X.astype(float).to_numpy(), fraction, rng)
        train, test = (type(X)(part, index=X.index, columns=X.columns) for part in parts)
        return train, test
    values = np.asarray(X)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"X has dtype {values.dtype}. Convert it to floats, with NaN for missing.")
    observed = ~np.isnan(values) & ~np.ma.getmask(X)
    held = np.zeros(values.shape, dtype=bool)
    held[observed] = _draw(int(np.count_nonzero(observed)), fraction, rng)
    kept = observed & ~held
    if np.ma.isMaskedArray(X):
        return np.ma.array(values, mask=~kept, copy=True), np.ma.array(
            values, mask=~held, copy=True
        )
    values = values.astype(np.float32 if values.dtype == np.float32 else np.float64, copy=False)
    return np.where(kept, values, np.nan), np.where(held, values, np.nan)
