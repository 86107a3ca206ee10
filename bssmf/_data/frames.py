"""pandas' sparse DataFrames, to and from SciPy's sparse arrays."""

from typing import Any

import numpy as np
from scipy import sparse


def unstored_in_frame(X: Any) -> str | None:
    """Say what a sparse DataFrame leaves unstored: "zero" or "missing". For all else, None."""
    if not (hasattr(X, "iloc") and hasattr(X, "columns")):
        return None
    import pandas as pd

    kinds = set(X.dtypes)
    if not all(kind.kind in "biuf" for kind in kinds):
        return None
    fills = [kind.fill_value for kind in kinds if isinstance(kind, pd.SparseDtype)]
    if fills and all(map(pd.isna, fills)):
        return "missing"
    return "zero" if fills and all(pd.notna(fill) and fill == 0 for fill in fills) else None


def frame_as_csc(frame: Any) -> Any:
    """Return what a frame stores. A column that is not sparse stores every value."""
    indices, values = [], []
    for _, column in frame.items():
        if hasattr(column.array, "sp_index"):
            indices.append(column.array.sp_index.to_int_index().indices)
            values.append(column.array.sp_values)
        else:
            indices.append(np.arange(len(column), dtype=np.int32))
            plain = isinstance(column.dtype, np.dtype)
            values.append(column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan))
    pointer = np.cumsum([0, *map(len, indices)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(indices), pointer), frame.shape)


def frame_like(frame: Any, matrix: Any) -> Any:
    """Return a sparse frame with the labels of `frame`, in which unstored entries are NaN."""
    import pandas as pd

    def column(j: int) -> Any:
        entries, values = slice(*matrix.indptr[j : j + 2]), np.full(len(frame), np.nan)
        values[matrix.indices[entries]] = matrix.data[entries]
        return pd.arrays.SparseArray(values)

    matrix = sparse.csc_array(matrix)
    columns = pd.DataFrame({j: column(j) for j in range(frame.shape[1])})
    return columns.set_axis(frame.index).set_axis(frame.columns, axis=1)
