"""Counts from 10x Genomics' Cell Ranger, as a folder or as HDF5, in its old and new layouts."""

import csv
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._data.arrays import as_csr
from bssmf._data.labels import Labelled
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.h5ad import refuse_table_flags
from bssmf._files.market import read_mtx
from bssmf._files.tables.decoding import as_utf8
from bssmf._files.unpack import check_claim, choose, damaged_as, read_unpacked

_GENES = "Gene Expression"


def matrices_in(folder: Path) -> list[Path]:
    """Archives such as GEO put a sample's name before each file's."""
    found = [*folder.glob("*matrix.mtx"), *folder.glob("*matrix.mtx.gz")] if folder.is_dir() else []
    return sorted(path for path in found if not path.name.startswith("."))


def read_folder(folder: Path, hints: Hints) -> Contents:
    matrices = {path.name.partition("matrix.mtx")[0]: path for path in matrices_in(folder)}
    prefix = next(iter(matrices))
    if len(matrices) > 1:
        raise Unreadable(
            f"it holds the counts of several samples ({', '.join(matrices)}). Give each a folder."
        )
    features, cells = (
        _lines(folder, prefix, "features", "genes"),
        _lines(folder, prefix, "barcodes"),
    )
    try:
        counts = read_mtx(matrices[prefix], hints)[0]
    except Unreadable as error:
        raise Unreadable(f"{matrices[prefix].name}: {error}") from None
    symbols = [fields[:2][-1] for fields in features]
    kinds = [fields[2] if len(fields) > 2 else _GENES for fields in features]
    kinds = [_GENES if kind.title() == _GENES else kind for kind in kinds]
    return _contents(counts, symbols, kinds, [fields[0] for fields in cells], "10x folder", hints)


def _lines(folder: Path, prefix: str, *names: str) -> list[list[str]]:
    for file in (folder / f"{prefix}{name}.tsv{end}" for name in names for end in (".gz", "")):
        if file.is_file():
            text = as_utf8(read_unpacked(file), None)[0].decode()
            lines = [line for line in text.splitlines() if line.strip()]
            # R and spreadsheets write these files too, with their own quotes and separators.
            mark = next((mark for mark in "\t,;" if all(mark in line for line in lines)), "\t")
            return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=mark)]
    raise Unreadable(
        f"{prefix}{names[0]}.tsv.gz is missing. A 10x folder needs its matrix, its features (or "
        "genes) and its barcodes."
    )


def groups_in(file: Any) -> list[str]:
    """Return an open file's groups of counts: one, or in old files one for each genome."""
    parts = {"data", "indices", "indptr", "shape", "barcodes"}
    return [name for name, node in file.items() if hasattr(node, "keys") and parts <= node.keys()]


def read_hdf5(path: Path, hints: Hints) -> Contents:
    import h5py

    with damaged_as("10x HDF5"), h5py.File(path, "r") as file:
        names = groups_in(file)
        new = "features" in file[names[0]]
        group = file[names[0] if new else choose(names, hints.variable, "genome")]
        check_claim(12 * group["data"].size)
        arrays = tuple(group[name][()] for name in ("data", "indices", "indptr"))
        counts = sparse.csc_array(arrays, tuple(group["shape"]))

        def texts(name: str) -> list[str]:
            return list(group[name].asstr("utf-8")[()])

        symbols, cells = texts("features/name" if new else "gene_names"), texts("barcodes")
        kinds = texts("features/feature_type") if new else [_GENES] * len(symbols)
    return _contents(counts, symbols, kinds, cells, "10x HDF5", hints)


def _contents(
    counts: Any, symbols: list[str], kinds: list[str], cells: list[str], source: str, hints: Hints
) -> Contents:
    refuse_table_flags(hints)
    if counts.shape != (len(symbols), len(cells)):
        raise Unreadable(
            f"its matrix is {counts.shape[0]:,} x {counts.shape[1]:,}, but it lists "
            f"{len(symbols):,} features and {len(cells):,} barcodes. Use files that were written "
            "together, whole and without headers."
        )
    with damaged_as(source):
        counts = as_csr(
            counts if sparse.issparse(counts) else sparse.csr_array(counts),
            "its matrix",
            sum_duplicates=True,
        )
    present = list(dict.fromkeys(kinds))
    wanted = hints.variable if len(present) > 1 or source == "10x folder" else None
    kind = choose(present, wanted or (_GENES if _GENES in present else None), "kind of feature")
    rows = np.flatnonzero(np.array(kinds) == kind)
    notes = [f"{source}, {len(rows):,} features of {kind} x {len(cells):,} cells"]
    if present := [other for other in present if other != kind]:
        counts = counts[rows]
        notes.append(f"left out {', '.join(present)}, which --variable can choose")
    labels = np.array(_made_distinct([symbols[row] for row in rows]), object)
    data = Labelled(counts, labels, np.array(cells, object), hints.unstored or "zero")
    return Contents(data, "; ".join(notes), (None, None), "table", loss="poisson")


def _made_distinct(symbols: list[str]) -> list[str]:
    """A symbol's second gene gets "-1" after it, as in Scanpy, unless that name is taken."""
    taken, repeats, names = set(symbols), Counter[str](), []
    for symbol in symbols:
        name = symbol
        while symbol in repeats and name in taken:
            repeats[symbol] += 1
            name = f"{symbol}-{repeats[symbol]}"
        repeats[symbol] += 0
        taken.add(name)
        names.append(name)
    return names
