"""Data whose rows and columns have names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bssmf._data.annotated import genes_by_cells, is_anndata, symbols_of
from bssmf._data.foreign_frames import as_pandas, is_data_array, labels_of, with_ids_as_labels
from bssmf._data.frames import frame_as_csc, unstored_in_frame
from bssmf_kernels.layout import Array

ON_ONE_SCALE = "triplets", "clicks", "sparse", "images", "spectra"  # Their rows share the bounds.


@dataclass(frozen=True, eq=False)
class Labelled:
    """A features × samples matrix, with a label for each row and each column.

    Attributes
    ----------
    matrix : ndarray, scipy.sparse.csr_array or packed genotypes, shape (m, n)
        NaN is missing, and by default so is an entry that a sparse matrix does not store.
    row_labels : ndarray of shape (m,), or None
    column_labels : ndarray of shape (n,), or None
    unstored : {"missing", "zero"} or None
        What a fit takes the unstored entries for, unless it is told otherwise.
    scene_shape : (height, width) or None
        Where the samples are the pixels of an image, row by row, its shape.
    titles : dict or None
        What to show for a row label, such as the symbol of a gene's id.
    kind : {"triplets", "clicks", "sparse", "images", "spectra", "counts", "genotypes", "table"}
        What the data's source says that it is, or None. A fit chooses its defaults by this. In a
        "table", each feature keeps to its own range.
    sample_table : DataFrame or None
        What else the source says of each sample, such as an AnnData's `obs`.
    simplices : ndarray of shape (m,), or None
        Rows with the same number are the answers to one question: 1 for the one given, and else 0.
        In each component they sum to 1. Any other row has -1.
    questions : list or None
        How a survey was coded: the name, the kind and the answers of each question.
    """

    matrix: Any
    row_labels: np.ndarray | None = None
    column_labels: np.ndarray | None = None
    unstored: str | None = None
    scene_shape: tuple[int, int] | None = None
    titles: dict[str, str] | None = None
    kind: str | None = None
    sample_table: Any = None
    simplices: np.ndarray | None = None
    questions: list[list[Any]] | None = None

    def __post_init__(self) -> None:
        if self.matrix.ndim != 2:
            raise ValueError(
                f"matrix has shape {self.matrix.shape}. Pass a 2-D one, features × samples."
            )
        for name, size in zip(("row_labels", "column_labels"), self.shape, strict=True):
            labels = getattr(self, name)
            if labels is not None and np.shape(labels) != (size,):
                raise ValueError(
                    f"{name} has shape {np.shape(labels)}, but the matrix has shape {self.shape}. "
                    f"Pass {size} labels, or None."
                )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of features and the number of samples."""
        m, n = self.matrix.shape
        return m, n


class DataAndLabels(NamedTuple):
    X: Any
    mask: Any
    rows: Array | None
    columns: Array | None
    unstored: str | None = None  # what X itself says that its unstored entries are
    scene_shape: tuple[int, int] | None = None
    titles: dict[str, str] | None = None
    kind: str | None = None
    sample_table: Any = None
    simplices: Array | None = None
    questions: list[list[Any]] | None = None


def with_labels(X: Any, name: str = "X") -> Any:
    """Return any labelled input as a pandas object or as `Labelled`, and all else as it is.

    An AnnData becomes genes × cells.
    """
    if X is None or isinstance(X, Labelled | np.ndarray) or sparse.issparse(X):
        return X
    X = as_pandas(X, name)
    if is_data_array(X) and X.ndim == 2:  # a DataArray in chunks
        axes = (X.indexes.get(dim) for dim in X.dims)
        return Labelled(X.data, *(None if axis is None else axis.to_numpy() for axis in axes))
    if not is_anndata(X):
        return X
    genes, cells = (names.to_numpy(object, copy=True) for names in (X.var_names, X.obs_names))
    return Labelled(
        genes_by_cells(X.X),
        genes,
        cells,
        "zero",
        titles=symbols_of(X.var),
        kind="counts",
        sample_table=X.obs,
    )


def _split_labels(X: Any, name: str) -> tuple[Any, Array | None, Array | None]:
    X = with_labels(X, name)
    if isinstance(X, Labelled):
        return X.matrix, X.row_labels, X.column_labels
    if hasattr(X, "iloc") and hasattr(X, "columns"):
        return X, labels_of(X.index), labels_of(X.columns)
    return X, None, None


def labels_in(X: Any) -> tuple[Array | None, Array | None]:
    return _split_labels(X, "X")[1:]


def _check_same(name: str, theirs: Array | None, ours: Array | None) -> None:
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        raise ValueError(f"{name} labels than X. Give it X's, in X's order.")


def take_labels(X: Any, mask: Any, init: Any = None) -> DataAndLabels:
    """Separate X from its labels. A labelled mask or start must have the same ones."""
    X = with_ids_as_labels(X) if hasattr(X := with_labels(X), "iloc") else X
    names = DataAndLabels._fields[4:]
    said = {name: getattr(X, name) for name in names} if isinstance(X, Labelled) else {}
    X, rows, columns = _split_labels(X, "X")
    mask, mask_rows, mask_columns = _split_labels(mask, "mask")
    if hasattr(X, "iloc") and (absent := unstored_in_frame(X)):
        X, said["unstored"] = frame_as_csc(X), absent
    if hasattr(mask, "iloc") and unstored_in_frame(mask):
        mask = frame_as_csc(mask)
    _check_same("mask has other row", mask_rows, rows)
    _check_same("mask has other column", mask_columns, columns)
    if isinstance(init, tuple):
        _check_same("init's W has other row", _split_labels(init[0], "init")[1], rows)
        _check_same("init's H has other column", _split_labels(init[1], "init")[2], columns)
    return DataAndLabels(X, mask, rows, columns, **said)
