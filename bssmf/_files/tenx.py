"""Counts from 10x Genomics' Cell Ranger, as a folder or as HDF5, in its old and new layouts."""

import csv
import os
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._data.forms import as_csr
from bssmf._data.labels import Labelled
from bssmf._files.contents import Contents, Hints, Unreadable, mismatch, naming
from bssmf._files.market import read_mtx
from bssmf._files.orient import orient
from bssmf._files.tables.decoding import read_decoded
from bssmf._files.unpack import check_claim, choose, damaged_as

_GENES = "Gene Expression"
_IS_GENES = re.compile(r"(?i)gene[\s_]*expression|")
# Cell Ranger's deepest is SAMPLE/outs/filtered_gene_bc_matrices/GENOME.
_DEEPEST = 3
# Archives such as GEO put a sample's name before each file's, or after it.
_MATRIX = re.compile(r"(?!\.)(.*)matrix(.*)\.mtx(?:\.gz)?")


def matrices_in(folder: Path, *, below: bool = False) -> dict[str, Path]:
    """Return each sample's matrix, in a folder itself or else in the folders below it."""
    found = {}
    for depth in range(1, _DEEPEST + 1) if below else [0]:
        for path in sorted(folder.glob("[!.]*/" * depth + "*matrix*.mtx*")):
            if parts := _MATRIX.fullmatch(path.name):
                name = (parts[1] + parts[2]).strip("_-. ")
                found[(path.parent.relative_to(folder) / name).as_posix()] = path, parts[2]
    # Beside matrix.mtx, a matrix_scaled.mtx is no other sample.
    usual = {name: path for name, (path, after) in found.items() if not after}
    # STARsolo names each matrix for what it counts, such as spliced.mtx.
    others = {path.name: path for path in sorted(folder.glob("[!.]*.mtx*")) if _barcodes(path)}
    return usual or {name: path for name, (path, _) in found.items()} or others


def read_folder(folder: Path, hints: Hints) -> Contents:
    matrices = matrices_in(folder) or matrices_in(folder, below=True)
    name = next(iter(matrices))
    if len(matrices) > 1 or hints.variable == name:
        name = choose(list(matrices), hints.variable, "10x matrix")
        hints = replace(hints, variable=None)
    with naming(matrices[name]):
        counts, source = read_mtx(matrices[name], hints)
    source = source.replace("Matrix Market", "10x folder" + f" {name}" * (name != "."))
    return _with_lists(matrices[name], counts, source, hints)


def read_matrix(path: Path, hints: Hints) -> Contents:
    """Read Matrix Market. The lists beside it are its own if one is as long as an axis."""
    counts, source = read_mtx(path, hints)
    if not hints.samples_given and (barcodes := _barcodes(path)):
        lengths = {len(_lines(file, hints)) for file in (barcodes, _features(path)) if file}
        if _MATRIX.fullmatch(path.name) or lengths.intersection(counts.shape):
            return _with_lists(path, counts, f"{source} with {barcodes.name}", hints)
    return orient(counts, source, hints)


def _with_lists(matrix: Path, counts: Any, source: str, hints: Hints) -> Contents:
    listed = _features(matrix) or _shared_features(matrix)
    if not listed or not (barcodes := _barcodes(matrix)):
        raise Unreadable(
            f"{_named(matrix, 'barcodes' if listed else 'features')}.gz is missing. A 10x matrix "
            "needs its features (or genes) and its barcodes. Or name it alone, with --samples."
        )
    features, cells = _lines(listed, hints), [fields[0] for fields in _lines(barcodes, hints)]
    if all(len(fields) > 2 and (fields[1] + fields[2]).isdecimal() for fields in features):
        features = [["{}:{}-{}".format(*fields)] for fields in features]  # junctions or peaks
    symbols = [fields[:2][-1] or fields[0] for fields in features]
    kinds = ["".join(fields[2:3]) for fields in features]
    kinds = [_GENES if _IS_GENES.fullmatch(kind) else kind for kind in kinds]
    source += f" with {listed.name}" * (not _features(matrix))
    if len(cells) != len(features) and counts.shape == (len(cells), len(features)):
        counts, source = counts.T, f"{source}, transposed"
    counts = sparse.csr_array(counts)
    return _contents(counts, (symbols, kinds, [""] * len(kinds), cells), source, hints)


def _named(matrix: Path, part: str) -> str:
    parts = _MATRIX.fullmatch(matrix.name)
    return f"{parts[1]}{part}{parts[2]}.tsv" if parts else f"{part}.tsv"


def _beside(matrix: Path, parts: tuple[str, ...]) -> Path | None:
    """Return the list that is named for this matrix, or else for the most of its name's start."""
    starts = [matrix.name[:end] for end in reversed(range(len(matrix.name)))]
    names = [_named(matrix, part) for part in parts if _MATRIX.fullmatch(matrix.name)]
    names += map("".join, product(starts, parts, (".tsv", ".txt", ".bed")))
    files = (matrix.with_name(name + end) for name in names for end in (".gz", ""))
    return next(filter(os.path.isfile, files), None)


_barcodes = partial(_beside, parts=("barcodes",))
_features = partial(_beside, parts=("features", "genes", "peaks"))


def _shared_features(matrix: Path) -> Path | None:
    """Return the one list of features that is no sample's own, but the whole series'."""
    owned = {_features(other) for other in matrices_in(matrix.parent).values()}
    files = {
        file.name.removesuffix(".gz"): file
        for file in sorted(matrix.parent.iterdir())
        if re.fullmatch(r"(?!\.).*(features|genes).*\.tsv(\.gz)?", file.name)
    }
    shared = [file for file in files.values() if file not in owned]
    if len(shared) > 1:
        raise Unreadable(
            f"its features may be {' or '.join(file.name for file in shared)}. Rename the right "
            f"one to {_named(matrix, 'features')}."
        )
    return shared[0] if shared else None


def _lines(file: Path, hints: Hints) -> list[list[str]]:
    with naming(file), damaged_as("10x"):
        text = read_decoded(file, hints.encoding)
        lines = [line for line in text.split("\n") if line.strip(' \t,;"')]
        # R and spreadsheets write these files too, with their own quotes and separators.
        mark = next((mark for mark in "\t,;|" if all(mark in line for line in lines)), "\t")
        rows = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows]


def groups_in(file: Any) -> list[str]:
    """Return an open file's groups of counts: one, or in old files one for each genome."""
    parts = {"data", "indices", "indptr", "shape", "barcodes"}
    return [name for name, node in file.items() if hasattr(node, "keys") and parts <= node.keys()]


def read_csc(group: Any, shape: Any) -> Any:
    check_claim(24 * group["data"].size)
    data, indices, indptr = (group[name][()] for name in ("data", "indices", "indptr"))
    if indptr[-1] != len(data):  # SciPy would drop the rest.
        raise ValueError("the data and the indptr of its matrix do not agree")
    return sparse.csc_array((data, indices, indptr), tuple(shape))


def read_hdf5(path: Path, hints: Hints) -> Contents:
    import h5py

    with damaged_as("10x HDF5"), h5py.File(path, "r") as file:
        names = groups_in(file)
        new = "features" in file[names[0]]
        genome = names[0] if len(names) == 1 else choose(names, hints.variable, "genome")
        group = file[genome]
        counts = as_csr(read_csc(group, group["shape"]), "its matrix", sum_duplicates=True)

        def texts(name: str) -> list[str]:
            return list(group[name].asstr("utf-8")[()])

        symbols, cells = texts("features/name" if new else "gene_names"), texts("barcodes")
        kinds = texts("features/feature_type") if new else [_GENES] * len(symbols)
        listed = "features/genome" in group
        genomes = texts("features/genome") if listed else ["" if new else genome] * len(symbols)
        if not len(symbols) == len(kinds) == len(genomes):
            raise ValueError("its lists of features differ in length")
    return _contents(counts, (symbols, kinds, genomes, cells), "10x HDF5", hints)


def _contents(counts: Any, lists: tuple[list[str], ...], source: str, hints: Hints) -> Contents:
    symbols, kinds, genomes, cells = lists
    hints.refuse_table_flags()
    if counts.shape != (len(symbols), len(cells)):
        raise mismatch(
            f"its matrix is {counts.shape[0]:,} x {counts.shape[1]:,}, but it lists "
            f"{len(symbols):,} features and {len(cells):,} barcodes, counting any header"
        )
    rows, what, others = _choose_rows(np.array(kinds), np.array(genomes), hints.variable)
    notes = [f"{source}, {len(rows):,} features of {what} x {len(cells):,} cells", *others]
    if len(rows) < len(symbols):
        counts = counts[rows]
    labels = np.array(_make_unique([symbols[row] for row in rows]), object)
    data = Labelled(
        counts, labels, np.array(cells, object), hints.unstored or "zero", kind="counts"
    )
    return Contents(data, "; ".join(notes), "table")


def _choose_rows(
    kinds: np.ndarray, genomes: np.ndarray, wanted: str | None
) -> tuple[np.ndarray, str, list[str]]:
    """Return the features of one kind, or the genes of one genome, and notes on the others."""
    present = list(dict.fromkeys(kinds.tolist()))
    usual = _GENES if _GENES in present else None
    species = [name for name in dict.fromkeys(genomes[kinds == usual].tolist()) if name]
    choice = choose(present + species, wanted or usual, "kind of feature or genome")
    kind = choice if choice in present else _GENES
    rows = np.flatnonzero((kinds == kind) & (choice in present or genomes == choice))
    notes = []
    if others := [other for other in present if other != kind]:
        notes.append(f"left out {', '.join(others)}, which --variable can choose")
    if choice == _GENES and len(species) > 1:
        notes.append(f"its genes are of {' and '.join(species)}, and --variable can choose one")
    return rows, choice, notes


def _make_unique(symbols: list[str]) -> list[str]:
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
