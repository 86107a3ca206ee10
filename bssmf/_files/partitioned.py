"""Parquet triplets that Dask's workers read, and sort into sparse chunks of columns.

Only the distinct ids come here. The result is what `ratings` would give, as a Dask array.
"""

from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow

from bssmf._blocks.chunks import Chunks
from bssmf._data.labels import Labelled
from bssmf._data.triplets import DuplicatePairs, merge_triplets
from bssmf._files.contents import Contents, Hints, Unreadable, naming
from bssmf._files.detect import format_of
from bssmf._files.parquet import as_text, open_table, top_of
from bssmf._files.tables.layout import holds_triplets
from bssmf._files.tables.ratings import Roles
from bssmf._files.unpack import damaged_as

_PART_LINES = 1 << 22
_PLACES = {"row": "i4", "column": "i4", "value": "f8", "line": "i8", "chunk": "i4"}


class _Ids(NamedTuple):
    labels: np.ndarray  # as sorted text
    stored: pd.Index  # as they are in the file
    positions: np.ndarray  # of each stored id among the labels
    counts: np.ndarray  # of each label's lines

    @classmethod
    def of(cls, counts: pd.Series, name: str) -> "_Ids":
        counts = counts[counts > 0]
        stored = pd.Index(counts.index.tolist())
        texts = np.array([as_text(one) for one in stored.tolist()], object)
        if stored.hasnans or (texts == "").any():
            raise Unreadable(f"column {name!r} has an empty cell. Give each line an id.")
        labels, positions = np.unique(texts, return_inverse=True)
        return cls(labels, stored, positions, np.bincount(positions, counts.to_numpy(float)))


def read_partitioned(path: Path, hints: Hints) -> Contents:
    """The workers of the current client must find the files at the same path."""
    with naming(path):
        if format_of(path) != "parquet":
            raise Unreadable("--scheduler needs a Parquet file, or a folder of them. Leave it out.")
        with damaged_as("Parquet"):
            table = open_table(path)
            grid = top_of(table)
        if not holds_triplets(grid, hints):
            raise Unreadable("--scheduler needs triplets, and this is a table. Leave it out.")
        roles = Roles.find(grid, hints)
        places = *roles.features_and_samples(hints), roles.rating
        row, column, value = names = [(grid.header or [])[place] for place in places]
        lines = _lines(table, names)
        if lines[value].dtype.kind not in "biuf":
            raise Unreadable(
                f"column {value!r} is of type {lines[value].dtype}. Save it as numbers."
            )
        values = lines[value].astype("f8")
        *counts, low, high, missing = dask.compute(
            *(lines[name].value_counts(dropna=False, sort=False) for name in (row, column)),
            *(values.min(), values.max(), values.isna().sum()),
        )
        if not np.isfinite([low, high]).all():
            raise Unreadable(f"column {value!r} is empty or has an infinite value. Correct it.")
        rows, columns = map(_Ids.of, counts, (row, column))
        X = _as_array(lines, rows, columns, hints.duplicate_rule)
        try:
            stored = Chunks(X, "X", sum_duplicates=False).stored
        except DuplicatePairs as clash:
            raise Unreadable(
                f"{row} {rows.labels[clash.args[0][0]]!r} and {column} "
                f"{columns.labels[clash.args[1][0]]!r} have different ratings. "
                "Use --duplicates last or --duplicates mean."
            ) from None
    notes = roles.describe(grid, hints, missing, int(rows.counts.sum()) - missing - stored)
    notes.append(f"read by the workers in {lines.npartitions:,} part(s)")
    data = Labelled(X, rows.labels, columns.labels)
    return Contents(data, "; ".join(notes), (float(low), float(high)), "triplets")


def _lines(table: Any, names: list[str]) -> Any:
    """Return a Dask frame of these columns, with a partition for each run of row groups."""
    pieces = []
    for file in table.get_fragments():
        before = np.cumsum([0, *(group.num_rows for group in file.row_groups)])[:-1]
        runs = np.split(np.arange(len(before)), np.flatnonzero(np.diff(before // _PART_LINES)) + 1)
        pieces += [file.subset(row_group_ids=run.tolist()) for run in runs]
    meta = _as_frame(table.schema.empty_table().select(names))
    return dd.from_map(
        partial(_read_piece, table.schema, names), pieces, meta=meta, enforce_metadata=False
    )


def _read_piece(schema: Any, names: list[str], piece: Any) -> pd.DataFrame:
    with damaged_as("Parquet"):
        return _as_frame(piece.to_table(schema, names, use_threads=False))


def _as_frame(table: Any) -> pd.DataFrame:
    """Categories become plain values, since each part has categories of its own."""
    plain = [
        column.cast(getattr(column.type, "value_type", column.type)) for column in table.columns
    ]
    return pyarrow.table(plain, table.column_names).to_pandas()


def _as_array(lines: Any, rows: _Ids, columns: _Ids, rule: str) -> Any:
    before = np.append(0, columns.counts.cumsum())
    cuts = np.linspace(0, before[-1], lines.npartitions + 1)
    edges = np.unique(before.searchsorted(cuts)).tolist()
    keys = dask.delayed([ids[1:3] for ids in (rows, columns)], traverse=False)
    placed = lines.map_partitions(_placed, keys, edges, meta=_PLACES)
    parts = placed.set_index("chunk", divisions=list(range(len(edges)))).to_delayed()
    chunks = []
    for part, (left, right) in zip(parts, pairwise(edges), strict=True):
        shape = len(rows.labels), right - left
        chunk = dask.delayed(_as_chunk)(part, left, shape, rule)
        chunks.append(da.from_delayed(chunk, shape, np.float64))
    return da.concatenate(chunks, axis=1).persist()


def _placed(part: pd.DataFrame, keys: Any, edges: list[int], partition_info: Any = None) -> Any:
    row, column = (
        positions[stored.get_indexer(part.iloc[:, place])]
        for place, (stored, positions) in enumerate(keys)
    )
    value = part.iloc[:, 2].to_numpy(np.float64, na_value=np.nan)
    line = (partition_info["number"] << 32) + np.arange(len(part))
    chunk = np.searchsorted(edges, column, "right") - 1
    frame = pd.DataFrame(dict(zip(_PLACES, (row, column, value, line, chunk), strict=True)))
    return frame.astype(_PLACES)[~np.isnan(value)]


def _as_chunk(part: pd.DataFrame, left: int, shape: tuple[int, int], rule: str) -> Any:
    order = np.argsort(part["line"].to_numpy(), kind="stable")
    rows, columns, values = (part[name].to_numpy()[order] for name in ("row", "column", "value"))
    try:
        return merge_triplets(rows, columns - left, values, shape, rule)
    except DuplicatePairs as error:
        raise DuplicatePairs(error.args[0], error.args[1] + left) from None
