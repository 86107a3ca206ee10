"""Which entries a model has seen, as a matrix of zeros and ones."""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.lazy import cached_property
from bssmf._data import lines as sparse_lines
from bssmf._data.matrix import Seen
from bssmf_kernels.layout import Array, Lines, no_lines


def as_lines(seen: Seen, dtype: Any) -> Lines:
    return no_lines(np.dtype(dtype))._replace(pointer=seen.pointer, indices=seen.indices)


def seen_from(by_column: Any) -> Seen:
    """Return the places of the entries of a sparse matrix that has a row for each column of X."""
    matrix = sparse.csr_array(by_column)
    matrix.sum_duplicates()
    return Seen(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), False)


class Pattern:
    """Multiplies factors in single precision, as a `Matrix` does its mask."""

    def __init__(self, seen: Seen, shape: tuple[int, int]) -> None:
        if not len(seen.pointer):
            seen = seen._replace(pointer=np.zeros(shape[1] + 1, np.int64))
        self.seen, self.shape, self.sign = seen, shape, -1.0 if seen.inverted else 1.0

    @cached_property
    def _by_row(self) -> Lines:
        return sparse_lines.transpose(self.lines(by_column=True), self.shape[0])

    def lines(self, *, by_column: bool) -> Lines:
        return as_lines(self.seen, np.float32) if by_column else self._by_row

    def counts(self, *, by_column: bool) -> Array:
        listed = np.diff(self.lines(by_column=by_column).pointer)
        return self.shape[not by_column] - listed if self.seen.inverted else listed

    def of_columns(self, chosen: Any) -> Any:
        """Return a CSR matrix with a row for each chosen column, that lists what it has seen."""
        marks = np.ones(len(self.seen.indices), bool)
        listed = sparse_lines.to_csr(self.lines(by_column=True), marks, self.shape[0])[chosen]
        return sparse.csr_array(~listed.toarray()) if self.seen.inverted else listed
