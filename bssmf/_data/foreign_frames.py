"""Labelled data of other libraries than pandas, as pandas has it."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from bssmf._data.arrays import STREAM_IT
from bssmf_kernels.layout import Array

_NATIVE = "builtins", "numpy", "scipy", "pandas", "bssmf", "zarr", "anndata", "h5py"
_UNLABELLED = "(no labels)"  # the name of an axis that only pandas needs
_NAME_OF_IDS = re.compile(r"(^|[\W_])(id|ids|index|entrez\w*|geneid)$", re.IGNORECASE)


def is_data_array(given: Any) -> bool:
    return hasattr(given, "dims") and hasattr(given, "indexes") and hasattr(given, "to_pandas")


def labels_of(axis: Any) -> Array | None:
    """Return the labels of a pandas axis, unless the table that it came from had none."""
    return None if axis.name == _UNLABELLED else axis.to_numpy(copy=True)


def as_pandas(given: Any, name: str) -> Any:
    """Return a table of Polars, Arrow, xarray and the like as a DataFrame or a Series.

    One without any labels becomes an array. All else is returned as it is.
    """
    library = type(given).__module__.partition(".")[0]
    if library in _NATIVE or hasattr(given, "__array_function__"):
        return given
    if is_data_array(given):
        if given.ndim not in (1, 2) or given.chunks is not None:
            return given
        table = given.to_pandas()
        labelled = [dim in given.indexes for dim in given.dims]
    else:
        import narwhals as nw

        lazy = library.startswith("dask")
        frame = None if lazy else nw.from_native(given, pass_through=True, allow_series=True)
        if lazy or isinstance(frame, nw.LazyFrame):
            raise TypeError(
                f"{name} is a lazy frame. Give what its compute() or collect() returns. {STREAM_IT}"
            )
        if not isinstance(frame, nw.DataFrame):
            return frame.to_numpy() if isinstance(frame, nw.Series) else given
        table, has_index = _from_frame(frame, given)
        labelled = [
            has_index,
            list(table.columns) != [f"column_{k}" for k in range(table.shape[1])],
        ]
    if not any(labelled):
        return table.to_numpy()
    for axis in (axis for axis, known in enumerate(labelled) if not known):
        table = table.set_axis(range(table.shape[axis]), axis=axis)
        table = table.rename_axis(_UNLABELLED, axis=axis)
    return table


def _from_frame(frame: Any, native: Any) -> tuple[Any, bool]:
    """Such a frame has no index. A first column of ids stands for one, or what pandas left."""
    import pandas as pd

    stored = getattr(getattr(native, "schema", None), "pandas_metadata", None) or {}
    if any(isinstance(column, str) for column in stored.get("index_columns", ())):
        return native.to_pandas(), True
    columns = {name: frame[name] for name in frame.columns}
    table = pd.DataFrame(
        {
            name: one.to_numpy()
            if one.dtype.is_numeric() or one.dtype.is_temporal()
            else one.to_list()
            for name, one in columns.items()
        }
    )
    if table.shape[1] > 1 and _holds_ids(table.iloc[:, 0]):
        return table.set_index(table.columns[0]), True
    return table, False


def _holds_ids(column: Any) -> bool:
    if not column.is_unique or column.dtype.kind in "fb":
        return False
    if _NAME_OF_IDS.search(str(column.name)):
        return True
    with suppress(ValueError, TypeError):
        np.asarray(column, float)
        return False  # Numbers are data, even as text.
    return True


def of_the_same_kind(given: Any, table: Any) -> Any:
    """Undo `as_pandas`, for a table that was made from its result."""
    if not hasattr(table, "iloc"):
        return table
    if is_data_array(given):
        axes = zip(given.dims, map(labels_of, table.axes), strict=True)
        coords = {dim: labels for dim, labels in axes if labels is not None}
        return type(given)(table.to_numpy(), coords, given.dims)
    if hasattr(given, "iloc"):
        return table
    import narwhals as nw

    table = table if labels_of(table.index) is None else table.reset_index()
    columns = {str(name): table[name].to_numpy() for name in table}
    return nw.from_dict(columns, backend=nw.get_native_namespace(given)).to_native()
