"""Labelled data of other libraries than pandas, as pandas has it."""

import sys
from typing import Any

from bssmf._data.arrays import STREAM_IT

_NATIVE = "builtins", "numpy", "scipy", "pandas", "bssmf", "zarr", "anndata", "h5py"


def as_pandas(given: Any, name: str) -> Any:
    """Return a frame of Polars, Arrow and the like, or a DataArray, as a DataFrame or a Series.

    Those frames have no index, so a first column of text stands for one. All else is returned as
    it is.
    """
    library = type(given).__module__.partition(".")[0]
    if library in _NATIVE or hasattr(given, "__array_function__"):
        return given
    if library == "xarray" and isinstance(given, sys.modules["xarray"].DataArray):
        return given.to_pandas() if given.ndim in (1, 2) and given.chunks is None else given
    import narwhals as nw
    import pandas as pd

    lazy = library.startswith("dask")
    frame = None if lazy else nw.from_native(given, pass_through=True, allow_series=True)
    if lazy or isinstance(frame, nw.LazyFrame):
        raise TypeError(
            f"{name} is a lazy frame. Give what its compute() or collect() returns. {STREAM_IT}"
        )
    if isinstance(frame, nw.Series):
        return pd.Series(_values(frame), name=frame.name)
    if not isinstance(frame, nw.DataFrame):
        return given
    table = pd.DataFrame({column.name: _values(column) for column in frame.iter_columns()})
    first = table.columns[0] if table.shape[1] > 1 else None
    if first is not None and frame.schema[first] in (nw.String, nw.Categorical, nw.Enum):
        return table.set_index(first) if table[first].is_unique else table
    return table


def _values(column: Any) -> Any:
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column.to_numpy()
    return column.to_list()
