"""New data as a list of entries, and as a small matrix of only the rows that have any."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bssmf._data.annotated import in_memory
from bssmf._data.base import Matrix
from bssmf._data.csr import Entries
from bssmf._data.forms import as_csr, as_dense
from bssmf._data.holdout import observed_entries
from bssmf_kernels.layout import CSR, Array


class NewEntries(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, X: Any) -> "NewEntries":
        """Unstored entries are missing. The cost follows the entries, unless X is CSR or dense."""
        if sparse.issparse(X := in_memory(X)):
            found = _of_one_column(X)
            if found is None:
                X = as_csr(X, "X_new", sum_duplicates=False).tocoo()
                found = cls(X.row, X.col, X.data)
        else:
            values = np.ma.array(as_dense(X, "X_new"), mask=np.ma.getmask(X), dtype=np.float64)
            found = cls(*observed_entries(values))
        if (finite := np.isfinite(found.values)).all():
            return found
        if np.isinf(found.values).any():
            raise ValueError(
                "X_new has an infinite value. Replace it with a finite number, or with NaN to "
                "treat it as missing."
            )
        return cls(*(part[finite] for part in found))

    def by_column(self, width: int, dtype: np.dtype) -> CSR:
        order = np.lexsort((self.rows, self.columns))
        pointer = self.columns[order].searchsorted(np.arange(width + 1))
        values = self.values[order].astype(dtype, copy=False)
        return CSR(pointer, self.rows[order].astype(np.int32, copy=False), values, values[:0])

    def packed(self, width: int, dtype: np.dtype) -> tuple[Matrix, Array]:
        """Return a matrix of the rows that have entries, and those rows."""
        rows, places = np.unique(self.rows, return_inverse=True)
        lines = NewEntries(self.columns, places, self.values).by_column(len(rows), dtype)
        return Entries(lines, width), rows


def _of_one_column(X: Any) -> NewEntries | None:
    """Read a plainly sound column as it is stored. A conversion would take as long as its list."""
    if X.format not in ("csr", "csc") or X.shape[1:] != (1,) or X.data.dtype.kind not in "iuf":
        return None
    pointer, indices, count = X.indptr, X.indices, len(X.data)
    if not count or pointer[0] or pointer[-1] != count or len(indices) != count:
        return None
    if X.format == "csc":
        rows, sound = indices, len(pointer) == 2 and (indices[1:] > indices[:-1]).all()
    else:
        rows = (pointer[1:] != pointer[:-1]).nonzero()[0]
        sound = len(rows) == count and (pointer[rows + 1] - pointer[rows] == 1).all()
        sound = sound and len(pointer) == X.shape[0] + 1 and not indices.any()
    if not sound or rows[0] < 0 or rows[-1] >= X.shape[0]:
        return None
    return NewEntries(rows, np.zeros(count, np.int32), X.data)
