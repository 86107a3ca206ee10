"""Which entries a model has seen, as a matrix of zeros and ones."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data import csr
from bssmf._data.normal_equations import mask_product
from bssmf._data.pattern_vectors import gram_product
from bssmf_kernels.layout import CSR, Array, no_lines


@lru_cache(8)
def weights_of_grades(lowest: float) -> Array:
    return np.linspace(lowest, 1, 4, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The rows that each column has, or if `inverted` the rows that it lacks.

    It multiplies factors in single precision.
    """

    height: int
    pointer: Array
    indices: Array
    inverted: bool = False
    grades: Array | None = None  # of listed ratings: in which quarter of them each is, from 0 to 3
    checksums: Array | None = None  # of listed ratings, by which `update` knows a repeat
    lowest: float = 1.0  # what a rating in the lowest quarter weighs in a product

    @classmethod
    def of(cls, shape: tuple[int, int], pointer: Array, *rest: Any) -> "Pattern":
        """The pointer may be empty, if no column lists anything."""
        return cls(shape[0], pointer if len(pointer) else np.zeros(shape[1] + 1, np.int64), *rest)

    @classmethod
    def whole(cls, shape: tuple[int, int]) -> "Pattern":
        return cls.of(shape, np.empty(0, np.int64), np.empty(0, np.int32), True)

    @classmethod
    def at(
        cls, rows: Array, columns: Array, grades: Array | None, shape: tuple[int, int]
    ) -> "Pattern":
        """Return these entries in order. Of those that repeat, the last one counts."""
        keys = columns.astype(np.int64) * shape[0] + rows
        order = np.argsort(keys, kind="stable")
        order = order[np.diff(keys[order], append=-1) != 0]
        pointer = columns[order].searchsorted(np.arange(shape[1] + 1)).astype(np.int64)
        marks = None if grades is None else grades[order]
        return cls(shape[0], pointer, rows[order].astype(np.int32), grades=marks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.pointer) - 1

    def weighing(self, lowest: float) -> "Pattern":
        return replace(self, lowest=lowest)

    def lines(self, dtype: Any = np.float32) -> CSR:
        return no_lines(np.dtype(dtype))._replace(pointer=self.pointer, indices=self.indices)

    @cached_property
    def _by_column(self) -> CSR:
        if self.grades is None or self.lowest == 1:
            return self.lines()
        return self.lines()._replace(weights=weights_of_grades(self.lowest).take(self.grades))

    @cached_property
    def _by_row(self) -> CSR:
        return csr.transpose(self._by_column, self.height)

    def times(self, factor: Array, *, by_column: bool) -> Array:
        lines, sign = self._by_column if by_column else self._by_row, 1 - 2 * self.inverted
        return mask_product(lines, sign, factor).astype(factor.dtype, copy=False)

    def gram_product(self, vectors: Array, exponent: float) -> Array:
        return gram_product(self.times, self.counts(by_column=True), vectors, exponent)

    def counts(self, *, by_column: bool) -> Array:
        if by_column:
            listed = np.diff(self.pointer)
        else:
            listed = np.zeros(self.height, np.int64)
            np.add.at(listed, self.indices, 1)  # Unlike bincount, this makes no wider copy.
        return self.shape[not by_column] - listed if self.inverted else listed

    def _with(self, pointer: Array, places: Array | slice) -> "Pattern":
        """Return some of what is listed, cut into columns anew."""
        rows, marks = self.indices[places], None if self.grades is None else self.grades[places]
        return Pattern(self.height, pointer, rows, self.inverted, marks, lowest=self.lowest)

    def of_columns(self, chosen: Array) -> "Pattern":
        counts = self.pointer[chosen + 1] - self.pointer[chosen]
        pointer = np.append(0, counts.cumsum())
        shifts = (self.pointer[chosen] - pointer[:-1]).repeat(counts)
        return self._with(pointer, np.arange(pointer[-1]) + shifts)

    def of_column(self, column: int) -> "Pattern":
        """The same for one, without a copy. A position outside the pattern has seen nothing."""
        if not 0 <= column < len(self.pointer) - 1:
            return Pattern(self.height, np.zeros(2, np.int64), self.indices[:0])
        start, stop = self.pointer[column : column + 2].tolist()
        return self._with(np.array([0, stop - start], np.int64), slice(start, stop))

    def only(self, wanted: Array) -> "Pattern":
        """Return some of the entries of a listed pattern."""
        return self._with(csr.keep(self.lines(), wanted).pointer, wanted)

    def by_column(self) -> Any:
        """Return a CSR matrix with a row for each column, that lists what it has seen."""
        lines = self.listed().lines()
        return csr.to_csr(lines, np.ones(len(lines.indices), bool), self.height)

    def listed(self, *, inverted: bool = False) -> "Pattern":
        """Return the same pattern by its entries, or if `inverted` by its holes."""
        if self.inverted == inverted:
            return self
        others = np.ones(self.shape[::-1], bool)
        others[np.arange(len(others)).repeat(np.diff(self.pointer)), self.indices] = False
        lines = csr.where(others, np.dtype(np.float32))
        return Pattern(self.height, lines.pointer, lines.indices, inverted)

    def entries(self) -> tuple[Array, Array, Array | None]:
        """Return each entry's row and column, and its grade if it has one."""
        own = self.listed()
        return own.indices, np.arange(self.shape[1]).repeat(np.diff(own.pointer)), own.grades

    def widened(self, shape: tuple[int, int]) -> "Pattern":
        """Return the listed pattern, with further rows and columns that have no entries."""
        own = self.listed()
        pointer = np.pad(own.pointer, (0, shape[1] - self.shape[1]), "edge")
        return replace(own, height=shape[0], pointer=pointer)

    def find(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return where a listed pattern has each entry, or would have it, and which it lacks."""
        touched, own_columns = np.unique(columns, return_inverse=True)
        own = self.of_columns(touched)
        keys = np.append(own.entries()[1] * self.height + own.indices, -1)
        wanted = own_columns * self.height + rows
        places = keys[:-1].searchsorted(wanted)
        return places + self.pointer[columns] - own.pointer[own_columns], keys[places] != wanted

    def plus(self, new: "Pattern") -> tuple["Pattern", "Pattern"]:
        """Return the union of two listed patterns, and those entries of `new` that it gained.

        A repeated entry gets its new marks. Beyond one copy, only the columns of `new` are read.
        """
        places, fresh = self.find(*new.entries()[:2])

        def merged(old: Array | None, more: Array | None) -> Array | None:
            if old is None or more is None:
                return None
            both = np.insert(old, places[fresh], more[fresh])
            both[places + fresh.cumsum() - fresh] = more
            return both

        gained = new.only(fresh)
        indices = np.insert(self.indices, places[fresh], gained.indices)
        marks = merged(self.grades, new.grades), merged(self.checksums, new.checksums)
        return Pattern(self.height, self.pointer + gained.pointer, indices, False, *marks), gained
