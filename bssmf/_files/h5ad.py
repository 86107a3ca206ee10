"""AnnData in HDF5 or Zarr. It is opened for reading, and only the wanted matrix is read."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._data.annotated import Backed, symbols_of
from bssmf._data.forms import as_csr
from bssmf._data.labels import Labelled
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.unpack import choose, quietly_as, require, size_limit

_CELLS_TO_JUDGE = 1000


def read_h5ad(path: Path, hints: Hints) -> Contents:
    require("anndata", "zarr" if path.is_dir() else "anndata")
    from anndata.io import read_elem, sparse_dataset

    hints.refuse_table_flags()
    with quietly_as("AnnData"):
        file = _open(path)  # It closes when nothing refers to it, or to a streamed matrix.
        if not _is_group(file["obs"]):
            raise Unreadable(
                "it is from anndata 0.6 or before. Open it with anndata, and write it again."
            )
        layers = {name: f"layers/{name}" for name in file.get("layers", ())}
        places = {"X": "X", "raw.X" if "raw" in layers else "raw": "raw/X"} | layers
        names = [
            name
            for name, place in places.items()
            if place in file and file[place].attrs.get("encoding-type") != "null"
        ]
        name = choose(names, hints.variable or ("X" if "X" in names else None), "matrix")
        node, cells = file[places[name]], read_elem(file["obs"])
        genes = read_elem(file[var := "raw/var" if places[name] == "raw/X" else "var"])
        _check_parts(path, node, file["obs"], file[var])
        matrix: Any = Backed(sparse_dataset(node) if _is_group(node) else node)
        large = 8 * matrix.stored > min(4 * hints.mapped_above, size_limit())
        if not (streamed := large and not matrix.by_gene):
            matrix = matrix.loaded()
        if sparse.issparse(matrix):
            matrix = as_csr(matrix, "its matrix", sum_duplicates=True)
        rows, columns = (table.index.to_numpy(object) for table in (genes, cells))
        data = Labelled(
            matrix,
            rows,
            columns,
            unstored=hints.unstored or "zero",
            titles=symbols_of(genes),
            kind="counts",
            sample_table=cells,
        )
        counts = describe_counts(matrix[:, :_CELLS_TO_JUDGE])
    if absent := _absent_chunks(path, node):
        warnings.warn(
            f"{absent:,} chunks of {path / node.path} are absent, and read as {node.fill_value}. "
            "Zarr omits a chunk of only that value. If they were lost, copy the store again.",
            stacklevel=2,
        )
    others = ", ".join(other for other in names if other != name)
    notes = [f"AnnData's {name}, {len(cells):,} cells x {len(genes):,} genes", counts]
    notes += [f"--variable can choose {others}"] * bool(others) + ["a block at a time"] * streamed
    return Contents(data, "; ".join(notes), "table")


def _open(path: Path) -> Any:
    if path.is_dir():
        require("zarr", "zarr")
        import zarr

        return zarr.open_group(str(path), mode="r")
    import h5py

    return h5py.File(path, "r")


def _is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def _absent_chunks(store: Path, array: Any) -> int:
    if _is_group(array) or not store.is_dir():
        return 0
    sizes = zip(array.shape, getattr(array, "shards", None) or array.chunks, strict=True)
    files = (file.name for file in (store / array.path).rglob("*") if file.is_file())
    found = sum(bool(re.fullmatch(r"c?[\d.]+", name)) for name in files)
    return max(0, math.prod(-(-size // step) for size, step in sizes) - found)


def _check_parts(path: Path, matrix: Any, *tables: Any) -> None:
    """Zarr reads an absent chunk as zeros or blanks, which no sparse matrix or index is made of."""
    parts = [matrix[name] for name in ("data", "indices", "indptr") if _is_group(matrix)]
    for part in *parts, *(table[table.attrs["_index"]] for table in tables):
        if _absent_chunks(path, part := part["values"] if _is_group(part) else part):
            raise ValueError(f"chunks of {part.path} are missing")
    if parts and not parts[0].size == parts[1].size == parts[2][-1]:
        raise ValueError("the data, indices and indptr of its matrix do not agree")


def describe_counts(part: Any) -> str:
    values = part.data if sparse.issparse(part) else part
    values = values[np.isfinite(values)]
    are_counts = (values >= 0).all() and not (values % 1).any()
    return "they are counts" if are_counts else "they are not raw counts"
