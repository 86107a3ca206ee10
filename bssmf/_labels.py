"""Data whose rows and columns have names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

_DUPLICATE_RULES = ("error", "last", "mean")
_PAIRS_SHOWN = 3


class DuplicatePairs(ValueError):
    """A row and a column that have more than one value."""


@dataclass(frozen=True, eq=False)
class Labelled:
    """A features × samples matrix, with a label for each row and each column.

    Attributes
    ----------
    matrix : ndarray or scipy.sparse.csr_array, shape (m, n)
        NaN is missing, and so is an entry that a sparse matrix does not store.
    row_labels : ndarray of shape (m,), or None
    column_labels : ndarray of shape (n,), or None
    """

    matrix: np.ndarray | sparse.csr_array
    row_labels: np.ndarray | None = None
    column_labels: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.matrix.ndim != 2:
            raise ValueError(
                f"matrix has shape {self.matrix.shape}. Pass a 2-D one, features × samples."
            )
        for name, size in zip(("row_labels", "column_labels"), self.shape, strict=True):
            labels = getattr(self, name)
            if labels is not None and np.shape(labels) != (size,):
                raise ValueError(
                    f"{name} has shape {np.shape(labels)}, but the matrix has shape {self.shape}. "
                    f"Pass {size} labels, or None."
                )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of features and the number of samples."""
        m, n = self.matrix.shape
        return m, n


def from_triplets(
    rows: ArrayLike,
    columns: ArrayLike,
    values: ArrayLike,
    *,
    duplicates: Literal["error", "last", "mean"] = "error",
) -> Labelled:
    """Gather (row, column, value) triplets into labelled data for `bssmf`.

    Parameters
    ----------
    rows, columns : array-like of shape (k,)
        The feature (film) and the sample (viewer) of each value, as numbers or as text.
        They are labels, not positions, so large or scattered ids cost no memory.
    values : array-like of shape (k,)
        0 is an observation. NaN is missing, like every pair that is not listed.
    duplicates : {"error", "last", "mean"}
        What to do with a pair that has several values.

    Returns
    -------
    Labelled
        A sparse matrix, with its labels sorted.

    Examples
    --------
    >>> from_triplets(["Up", "Alien", "Up"], [7, 7, 12], [5, 2, 4]).row_labels.tolist()
    ['Alien', 'Up']
    """
    if duplicates not in _DUPLICATE_RULES:
        raise ValueError(f"duplicates is {duplicates!r}. Choose one of {_DUPLICATE_RULES}.")
    row_labels, row_of = _encode(rows, "rows")
    column_labels, column_of = _encode(columns, "columns")
    numbers = _as_numbers(values)
    if not len(row_of) == len(column_of) == len(numbers):
        raise ValueError(
            f"rows, columns and values have {len(row_of)}, {len(column_of)} and {len(numbers)} "
            "items. Pass one row and one column for each value."
        )
    observed = ~np.isnan(numbers)
    if not observed.any():
        raise ValueError("values is empty or all NaN. Pass at least one observed value.")

    m, n = len(row_labels), len(column_labels)
    if not observed.all():
        row_of, column_of, numbers = row_of[observed], column_of[observed], numbers[observed]
    matrix = sparse.csr_array((numbers, (row_of, column_of)), (m, n))
    if matrix.nnz < len(numbers):  # SciPy has added up the values of some pair.
        backwards = (row_of.astype(np.int64) * n + column_of)[::-1]
        cells, last, counts = np.unique(backwards, return_index=True, return_counts=True)
        if duplicates == "error":
            raise DuplicatePairs(_describe_repeats(cells[counts > 1], row_labels, column_labels))
        matrix.data[:] = numbers[::-1][last] if duplicates == "last" else matrix.data / counts
    return Labelled(matrix, row_labels, column_labels)


def _encode(labels: ArrayLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct labels, and each item's position among them."""
    # Hashing finds the distinct strings many times quicker than np.unique sorts them all.
    import pandas as pd

    # NumPy would turn the list [42, "42"] into one label, and [2**63, 1] into floats.
    from_list = not hasattr(labels, "dtype")
    coded = isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype)
    array = pd.Categorical(labels) if coded else np.asarray(labels, object if from_list else None)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}. Pass a 1-D list, a label per value.")
    positions, distinct = pd.factorize(array)
    if (positions < 0).any():
        raise ValueError(
            f"{name} has no label (None or NaN) at position {np.argmax(positions < 0)}. "
            "Drop that triplet, or give it a label."
        )
    distinct = np.asarray(distinct)
    if from_list:
        distinct = pd.Index(distinct.tolist()).to_numpy(copy=True)
    try:
        order = np.argsort(distinct)
    except TypeError:
        kinds = " and ".join(sorted({type(label).__name__ for label in distinct}))
        raise TypeError(
            f"{name} mixes labels of type {kinds}. Convert them to one type, such as str."
        ) from None
    return distinct[order], np.argsort(order).astype(np.int32)[positions]


def _as_numbers(values: ArrayLike) -> np.ndarray:
    """Return the values as floats: float32 stays, all else becomes float64."""
    array = np.asanyarray(values)
    if array.ndim != 1:
        raise ValueError(f"values has shape {array.shape}. Pass a 1-D list of numbers.")
    if array.dtype.kind not in "biufO":
        raise TypeError(f"values has dtype {array.dtype}. Convert it to real numbers.")
    try:
        floats = array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"values is not all numbers ({error}). Use NaN for missing.") from None
    numbers = np.ma.filled(floats, np.nan)
    if np.isinf(numbers).any():
        raise ValueError(
            f"values is infinite at position {np.argmax(np.isinf(numbers))}. "
            "Use NaN for a missing value."
        )
    return numbers


def _describe_repeats(cells: np.ndarray, row_labels: np.ndarray, column_labels: np.ndarray) -> str:
    rows, columns = np.divmod(cells[:_PAIRS_SHOWN], len(column_labels))
    pairs = zip(row_labels[rows].tolist(), column_labels[columns].tolist(), strict=True)
    return (
        f"rows and columns hold {len(cells)} duplicate pair(s), such as "
        f"{', '.join(map(repr, pairs))}. Pass duplicates='last' or duplicates='mean' to merge them."
    )
