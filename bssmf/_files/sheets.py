"""xlsx and Parquet, brought to the same cells of text as a CSV file."""

import io
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from bssmf._files.contents import Hints, Unreadable
from bssmf._files.grid import Grid, trimmed
from bssmf._files.text import parse
from bssmf._files.unpack import check_claim, choose, damaged_as, read_unpacked


def _require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"Reading this file needs {module}. Install bssmf's '{extra}' extra, or: pip install "
            f"{module}"
        )


def read_xlsx(path: Path, hints: Hints) -> Grid:
    _require("openpyxl", "excel")
    with damaged_as("xlsx"):
        sheets = pd.read_excel(
            io.BytesIO(read_unpacked(path)),
            None,
            header=None,
            dtype=object,
            na_filter=False,
            engine="openpyxl",
        )
    name = choose([name for name, sheet in sheets.items() if sheet.size], hints.variable, "sheet")
    content = sheets[name].to_csv(header=False, index=False, lineterminator="\n").encode()
    return parse(content, ",", f"xlsx sheet {name!r}")


def _as_text(value: Any) -> str:
    """Ids that were stored as floats, and booleans, read as the whole numbers that they are."""
    whole = isinstance(value, bool) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    )
    return str(int(value)) if whole else str(value).strip()


def read_parquet(path: Path, _: Hints) -> Grid:
    _require("pyarrow", "parquet")
    from pyarrow.parquet import ParquetFile
    from pyarrow.types import is_nested

    with damaged_as("Parquet"):
        file = ParquetFile(io.BytesIO(read_unpacked(path)))
        check_claim(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        for name, column in zip(table.column_names, table.columns, strict=True):
            if is_nested(column.type) and column.null_count < len(column):
                raise Unreadable(
                    f"column {name!r} holds a list or a record in each cell. Save the file "
                    "without it, or with a column for each of its values."
                )
        frame = table.to_pandas(integer_object_nulls=True)
    if frame.empty:
        raise Unreadable("the file is empty. Give one with at least one row.")
    unnamed = frame.index.names == [None]
    if not (unnamed and frame.index.dtype.kind == "i"):
        frame = frame.reset_index(names="" if unnamed else None, allow_duplicates=True)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if halves := [name for name, kind in frame.dtypes.items() if kind == "float16"]:
        frame = frame.astype(dict.fromkeys(halves, "float32"))  # They cannot be categories.

    def load(wanted: Sequence[int], rows: int | None = None) -> pd.DataFrame:
        with damaged_as("Parquet"):
            return pd.DataFrame(
                {
                    place: trimmed(frame.iloc[:rows, place].astype("category"), _as_text)
                    for place in wanted
                }
            )

    top = load(range(frame.shape[1]), 1000).to_numpy(object).tolist()
    return Grid(top, load, "Parquet", [str(name) for name in frame.columns])
