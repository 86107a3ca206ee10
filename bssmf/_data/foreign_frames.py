"""Labelled data of other libraries than pandas, as pandas has it."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from bssmf._data.forms import STREAM_IT
from bssmf_kernels.layout import Array

_NATIVE = "builtins", "numpy", "scipy", "pandas", "bssmf", "zarr", "anndata", "h5py"
_UNLABELLED = "(no labels)"  # the name of an axis that only pandas needs
_NAME_OF_IDS = re.compile(
    r"(?i:(^|[\W_])((user|item|movie|film|gene|sample|resp|subject)?ids?|index|entrez\w*)$)"
    r"|[a-z]I[Dd]$|^Unnamed: 0$"
)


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


def column_of_ids(table: Any) -> Any:
    """Return the name of a DataFrame's first column of distinct ids that is named as such."""
    if not hasattr(table, "iloc") or table.ndim != 2 or len(table) < 3:
        return None
    if table.columns.dtype.kind in "iuf" or not table.columns.is_unique:
        return None
    for name in _named_as_ids(table.columns):
        column = table[name]
        if column.is_unique and not (column.dtype.kind == "f" and (column % 1).any()):
            return name
    return None


def with_ids_as_labels(table: Any) -> Any:
    """Move a column of ids into the index, or a row of them, as `frame.T` has, into the header."""
    if table.ndim != 2:
        return table
    while (name := column_of_ids(table)) is not None:
        labelled = table.index.dtype.kind not in "iu"
        if table[name].dtype.kind == "f":  # Transposing made floats of them.
            table = table.astype({name: "Int64"})
        table = table.drop(columns=name) if labelled else table.set_index(name)
    named = table.index.dtype.kind not in "iuf" and _named_as_ids(table.index)
    if named and table.index.is_unique and column_of_ids(table.loc[named].T.infer_objects()):
        table = with_ids_as_labels(table.T.infer_objects()).T
    return table


def _named_as_ids(names: Any) -> list[str]:
    return [name for name in names.tolist() if isinstance(name, str) and _NAME_OF_IDS.search(name)]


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
