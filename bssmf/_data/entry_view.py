"""The stored entries of some columns, for arithmetic on each of them in NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bssmf._common.resources import check_room
from bssmf._data.base import Matrix
from bssmf._data.complete import Dense
from bssmf._data.csr import (
    BATCH,
    Entries,
    densified,
    from_csr,
    keep,
    of_columns,
    to_csr,
    transpose,
    where,
)
from bssmf._data.with_zeros import SparseWithZeros
from bssmf_kernels.layout import CSR, Array

_COPIES = 20  # of a list's values, that arithmetic on all of them holds at once
_STRIP = 1 << 16  # entries, which stay in the cache


class EntryView(ABC):
    """`rows`, `columns`, `values` and `weights` broadcast together. A hole has a weight of 0."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    values: Array
    weights: Array
    complete: bool  # whether what is not stored is a zero, so that all columns have the same rows

    @abstractmethod
    def predicted(self, W: Array, H: Array) -> Array:
        """Return WHᵀ at each entry."""

    @abstractmethod
    def times(self, values: Array, factor: Array, *, by_column: bool) -> Array:
        """Return V @ factor or Vᵀ @ factor, for a value at each entry."""

    @abstractmethod
    def lines(self, weights: Array, *, by_column: bool) -> CSR:
        """Return the entries that have any of these weights, without values."""

    def sums(self, values: Array, *, by_column: bool) -> Array:
        ones = np.ones((self.shape[not by_column], 1), self.values.dtype)
        return self.times(values, ones, by_column=by_column)[:, 0]


class DenseView(EntryView):
    complete = True

    def __init__(self, values: Array) -> None:
        self.shape, holes = (values.shape[0], values.shape[1]), np.isnan(values)
        self.rows, self.columns = np.ogrid[: len(values), : values.shape[1]]
        self.values, self.weights = np.where(holes, 0, values), (~holes).astype(values.dtype)

    def predicted(self, W: Array, H: Array) -> Array:
        return np.asarray(W @ H.T)

    def times(self, values: Array, factor: Array, *, by_column: bool) -> Array:
        return np.asarray((values.T if by_column else values) @ factor)

    def lines(self, weights: Array, *, by_column: bool) -> CSR:
        weights = np.ascontiguousarray(weights.T if by_column else weights)
        return where(marked := weights > 0, weights.dtype)._replace(weights=weights[marked])


class SparseView(EntryView):
    def __init__(self, lines: CSR, n_columns: int, complete: bool) -> None:
        self._lines, self.complete, holes = lines, complete, np.isnan(lines.values)
        self.shape = len(lines.pointer) - 1, n_columns
        self.rows = np.arange(self.shape[0]).repeat(np.diff(lines.pointer))
        self.columns, self.values = lines.indices, np.where(holes, 0, lines.values)
        self.weights = lines.weights if len(lines.weights) else (~holes).astype(self.values.dtype)

    def predicted(self, W: Array, H: Array) -> Array:
        found = np.empty_like(self.values)
        for part in (slice(first, first + BATCH) for first in range(0, len(found), BATCH)):
            found[part] = np.einsum("ek,ek->e", W[self.rows[part]], H[self.columns[part]])
        return found

    def times(self, values: Array, factor: Array, *, by_column: bool) -> Array:
        matrix = to_csr(self._lines, values, self.shape[1])
        return np.asarray((matrix.T if by_column else matrix) @ factor)

    def lines(self, weights: Array, *, by_column: bool) -> CSR:
        lines = keep(self._lines._replace(values=weights[:0], weights=weights), weights > 0)
        return transpose(lines, self.shape[1]) if by_column else lines


def entry_view(data: Matrix, chosen: Array, *, with_zeros: bool) -> EntryView:
    """Return some columns of data in its own units. `with_zeros` spells out unstored ones."""
    complete = isinstance(data, SparseWithZeros)
    if isinstance(data, Dense) or (with_zeros and complete):
        return DenseView(densified(data.part(chosen, by_column=True), data.dtype, "C"))
    return SparseView(of_columns(data.stored(), data.shape[1], chosen), len(chosen), complete)


def in_parts(data: Matrix, *, with_zeros: bool) -> Iterator[EntryView]:
    """Yield all the columns, in order."""
    n, step = data.shape[1], max(16, _STRIP // data.shape[0])
    if with_zeros and isinstance(data, SparseWithZeros):
        data.expect_many_parts()
    elif not isinstance(data, Dense):
        size = _COPIES * data.stored().values.nbytes
        check_room(size, "Screening the entries", "Give X as a Dask array, in blocks of columns.")
        yield SparseView(data.stored(), n, isinstance(data, SparseWithZeros))
        return
    for left in range(0, n, step):
        yield entry_view(data, np.arange(left, min(left + step, n)), with_zeros=True)


def refilled(data: Matrix, parts: Iterator[tuple[Array, Array]]) -> Matrix:
    """Return the data with new values for each of `in_parts`, and NaN in the holes.

    Only a list of entries takes the new weights too.
    """
    if isinstance(data, Entries):
        ((values, weights),), lines = parts, data.stored()
        weights = weights if (weights != 1).any() else weights[:0]
        return Entries(lines._replace(values=values, weights=weights), data.shape[1])
    if isinstance(data, SparseWithZeros):
        strips = [sparse.csr_array(part) if part.ndim == 2 else part for part, _ in parts]
        if strips[0].ndim == 1:
            return SparseWithZeros(
                data.stored()._replace(values=strips[0]), data.shape[1], data.dtype
            )
        return SparseWithZeros(
            from_csr(sparse.hstack(strips, "csr"), data.dtype), data.shape[1], data.dtype
        )
    size = data.shape[0] * data.shape[1] * data.dtype.itemsize
    check_room(size, "A cleaned copy of X", "Give X as a memory map, which is read in blocks.")
    values, left = np.empty(data.shape, data.dtype), 0
    for part, _ in parts:
        values[:, left : left + part.shape[1]], left = part, left + part.shape[1]
    return Dense(values, None, data.dtype)
