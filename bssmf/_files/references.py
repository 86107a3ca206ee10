"""Second files, matched to the data by label: known components and proportions, uncertainties."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bssmf._data.annotated import in_memory
from bssmf._data.labels import Labelled
from bssmf._data.matching import are_axes_of_one_range, places_among
from bssmf._files.contents import Hints, Unreadable, naming, without_flags
from bssmf._files.detect import read_file
from bssmf._files.groups import read_groups


class Reference(NamedTuple):
    known: Any
    left_out: frozenset[str] = frozenset()  # which of the names to ignore the file had


def read_known_mixtures(path: Path, data: Labelled, rank: int | str, hints: Hints) -> Reference:
    """Return components × samples from a table of proportions, or else a label for each sample."""
    fault = None
    try:
        table, left_out = read_reference(path, data, hints, axis=1)
        if table.shape[1] > 1 or rank == 1:
            return Reference(table.T, left_out)
    except ValueError as error:
        fault = error
    ids = None if data.column_labels is None else list(map(str, data.column_labels))
    try:
        labels = read_groups(path, ids, data.shape[1], partial=True, sheet=hints.variable)
    except ValueError as error:
        if fault is None:
            raise
        cause = str(error).removeprefix(str(path)).lstrip(":, ")
        raise ValueError(f"{fault} Or, if it holds each sample's label: {cause}") from None
    return Reference([None if label in ("-", "NA", "?") else label for label in labels])


def read_cells(path: Path, column: str, hints: Hints) -> Labelled:
    """Return labelled cells, of which `column` gives the types. A large file is streamed."""
    cells = read_file(path, replace(hints, ignore_if_present=(), mapped_above=1 << 26)).data
    columns = [] if cells.sample_table is None else list(cells.sample_table.columns)
    if column not in columns:
        raise ValueError(
            f"{path}: --known-by {column!r} names no column of its obs, which has "
            f"{', '.join(map(repr, columns)) or 'none'}. Give an AnnData, and one of its columns."
        )
    return cells


def read_reference(path: Path, data: Labelled, own: Hints, axis: int = 0) -> Reference:
    """Return a DataFrame with the data's features, or on axis 1 its samples, down its side."""
    readings, errors = list[tuple[float, Reference]](), []
    labels, count = (data.row_labels, data.column_labels)[axis], data.shape[axis]
    across = replace(own, layout="table", samples_given=True)
    down = replace(across, samples="columns")
    # A first column or row of numbers that the data has as labels is labels, however it looks.
    for hints in down, across, replace(down, labels=True), replace(across, header=True):
        forced = hints.labels or hints.header
        try:
            table, left_out, labelled = _read(path, hints)
        except ValueError as error:
            errors.append(error)
            continue
        if labels is not None and labelled:
            places = places_among(table.index, labels)
            table.index = np.where(places < 0, table.index, np.asarray(labels, object)[places])
            shared, is_axis = int((places >= 0).sum()), are_axes_of_one_range(table.index, labels)
            if shared > count / 2 or is_axis or not forced:
                readings.append((shared + is_axis, Reference(table, left_out)))
        elif len(table) == count and not forced:
            table.index = table.index if labels is None else labels
            readings.append((0.5, Reference(table, left_out)))
    if errors and not any(shared for shared, _ in readings):
        with naming(path), without_flags("--ignore", f"{own.flag}-variable"):
            raise Unreadable(str(errors[0]).removeprefix(str(path)).lstrip(":, "))
    if not readings:
        raise ValueError(
            f"{path}: it has neither labels in common with the data, nor a row or a column for "
            f"each of its {count:,} {('features', 'samples')[axis]}. Give it one for each."
        )
    return max(readings, key=lambda reading: reading[0])[1]


def _read(path: Path, hints: Hints) -> tuple[Any, frozenset[str], bool]:
    """Return a DataFrame, the names left out of it, and whether its rows have labels."""
    contents = read_file(path, hints)
    found, names = contents.data, frozenset(hints.ignore_if_present)
    matrix = found.matrix.toarray() if hasattr(found.matrix, "toarray") else found.matrix
    table = pd.DataFrame(np.asarray(matrix), found.row_labels, found.column_labels)
    left_out = names.difference(names if contents.absent is None else contents.absent)
    # What is a column of the data may be a row here.
    for axis, labels in enumerate((found.row_labels, found.column_labels)):
        if labels is not None and (here := names.intersection(labels)):
            table, left_out = table.drop(list(here), axis=axis), left_out | here
    return table, left_out, found.row_labels is not None


def read_weights(path: Path, data: Labelled, hints: Hints, variable: str | None) -> np.ndarray:
    """Return 1/U², in the order of the data. But for its sheet, it is read as the data was."""
    hints = replace(hints.with_optional_names(), variable=variable, flag="--uncertainty")
    table = read_file(path, hints).data
    with naming(path, hints.flag):
        U, X = _dense(table), _dense(data)
        U = _in_order(U, table.row_labels, data.row_labels, "feature")
        U = _in_order(U.T, table.column_labels, data.column_labels, "sample").T
        if U.shape != X.shape:
            raise Unreadable(
                "it has {:,} features and {:,} samples, and the data has {:,} and {:,}. Lay it out "
                "like the data.".format(*U.shape, *X.shape)
            )
        if np.allclose(U, X, atol=0, equal_nan=True):
            raise Unreadable("these are the data's own values. Give another file, or --variable.")
        observed = ~np.isnan(X)
        if (wrong := observed & ~((U > 0) & (np.inf > U))).any():
            i, j = np.argwhere(wrong)[0]
            row, column = (
                k + 1 if labels is None else repr(str(labels[k]))
                for k, labels in ((i, data.row_labels), (j, data.column_labels))
            )
            raise Unreadable(
                f"the uncertainty of feature {row} in sample {column} is {U[i, j]:g}. Give a "
                "positive number, or leave the data's own cell empty."
            )
    return np.divide(1, U * U, out=np.zeros(U.shape), where=observed)


def _dense(data: Labelled) -> np.ndarray:
    matrix = in_memory(data.matrix)
    if not sparse.issparse(matrix):
        return np.asarray(matrix, np.float64)
    values, stored = np.full(data.shape, 0.0 if data.unstored == "zero" else np.nan), matrix.tocoo()
    values[stored.coords] = stored.data
    return values


def _in_order(U: np.ndarray, theirs: Any, ours: Any, kind: str) -> np.ndarray:
    if ours is None or theirs is None or np.array_equal(ours, theirs):
        return U
    places = places_among(ours, theirs)
    for label in ours[(places < 0) | pd.Index(places).duplicated()]:
        raise Unreadable(
            f"it lacks the data's {kind} {str(label)!r}, or that label comes twice. Give both the "
            "same labels, in the same layout."
        )
    return np.asarray(U[places])
