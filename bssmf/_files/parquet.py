"""A Parquet file, or a folder of them, brought to the same cells of text as a CSV file."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bssmf._files.contents import Hints, Unreadable
from bssmf._files.tables.grid import Grid, trimmed
from bssmf._files.unpack import check_claim, damaged_as, read_unpacked, require

_DECIDING_ROWS = 1000


def partitions(folder: Path) -> list[str]:
    """Return a folder's Parquet files, with those in folders such as year=2024, by number."""
    found = (
        str(file.absolute())
        for pattern in ("*.parq*", "*=*/**/*.parq*")
        for file in folder.glob(pattern)
        if file.suffix in (".parq", ".parquet") and file.name[0] not in "._" and file.is_file()
    )
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def open_table(path: Path) -> Any:
    """Return a pyarrow dataset, having read only the files' footers."""
    from pyarrow import unify_schemas
    from pyarrow.dataset import dataset

    if not path.is_dir():
        return dataset(str(path.absolute()))
    options = {"partitioning": "hive", "partition_base_dir": str(path.absolute())}
    found = dataset(partitions(path), **options)
    first, *others = found.get_fragments()
    for other in others:
        if set(other.physical_schema.names) != set(first.physical_schema.names):
            raise Unreadable(
                f"{Path(other.path).name} has other columns than {Path(first.path).name}. Give a "
                "folder that holds the parts of one table."
            )
    # One part may have only whole stars, and another halves.
    schemas = [found.schema, *(other.physical_schema for other in others)]
    return dataset(found.files, unify_schemas(schemas, promote_options="permissive"), **options)


def read_parquet(path: Path, _: Hints) -> Grid:
    require("pyarrow", "parquet")
    from pyarrow.parquet import ParquetFile

    with damaged_as("Parquet"):
        if path.is_dir():
            parts = open_table(path)
            check_claim(8 * parts.count_rows() * len(parts.schema))
            return _as_grid(parts.to_table())
        file = ParquetFile(io.BytesIO(read_unpacked(path)))
        check_claim(8 * file.metadata.num_rows * file.metadata.num_columns)
        return _as_grid(file.read())


def top_of(table: Any) -> Grid:
    """Read only the rows that the layout is decided from."""
    return _as_grid(table.head(_DECIDING_ROWS))


def as_text(value: Any) -> str:
    """Ids that were stored as floats, and booleans, read as the whole numbers that they are."""
    whole = isinstance(value, bool) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    )
    return str(int(value)) if whole else str(value).strip()


def _as_grid(table: Any) -> Grid:
    from pyarrow.types import is_nested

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
                    place: trimmed(frame.iloc[:rows, place].astype("category"), as_text)
                    for place in wanted
                }
            )

    top = load(range(frame.shape[1]), _DECIDING_ROWS).to_numpy(object).tolist()
    return Grid(top, load, "Parquet", [str(name) for name in frame.columns])
