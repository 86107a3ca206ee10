"""Which entries a model has seen, as a matrix of zeros and ones."""

from functools import lru_cache
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data import lines as sparse_lines
from bssmf._data.matrix import Seen
from bssmf._data.normal_equations import mask_product
from bssmf._data.pattern_vectors import gram_product
from bssmf_kernels.layout import CSR, Array, no_lines


def as_lines(seen: Seen, dtype: Any) -> CSR:
    return no_lines(np.dtype(dtype))._replace(pointer=seen.pointer, indices=seen.indices)


@lru_cache(8)
def weights_of_grades(lowest: float) -> Array:
    return np.linspace(lowest, 1, 4, dtype=np.float32)


def seen_at(rows: Array, columns: Array, grades: Array | None, shape: tuple[int, int]) -> Seen:
    """Return these entries in order. Of those that repeat, the last one counts."""
    keys = columns.astype(np.int64) * shape[0] + rows
    order = np.argsort(keys, kind="stable")
    order = order[np.diff(keys[order], append=-1) != 0]
    pointer = columns[order].searchsorted(np.arange(shape[1] + 1)).astype(np.int64)
    marks = None if grades is None else grades[order]
    return Seen(pointer, rows[order].astype(np.int32), False, marks)


class Pattern:
    """Multiplies factors in single precision. A rating may weigh less, down to `lowest`."""

    def __init__(self, seen: Seen, shape: tuple[int, int], lowest: float = 1.0) -> None:
        if not len(seen.pointer):
            seen = seen._replace(pointer=np.zeros(shape[1] + 1, np.int64))
        self.seen, self.shape, self._lowest = seen, shape, lowest

    def weighing(self, lowest: float) -> "Pattern":
        return Pattern(self.seen, self.shape, lowest)

    @cached_property
    def _by_column(self) -> CSR:
        lines, grades = as_lines(self.seen, np.float32), self.seen.grades
        if grades is None or self._lowest == 1:
            return lines
        return lines._replace(weights=weights_of_grades(self._lowest).take(grades))

    @cached_property
    def _by_row(self) -> CSR:
        return sparse_lines.transpose(self._by_column, self.shape[0])

    def times(self, factor: Array, *, by_column: bool) -> Array:
        lines, sign = self._by_column if by_column else self._by_row, 1 - 2 * self.seen.inverted
        return mask_product(lines, sign, factor).astype(factor.dtype, copy=False)

    def gram_product(self, vectors: Array, exponent: float) -> Array:
        return gram_product(self.times, self.counts(by_column=True), vectors, exponent)

    def counts(self, *, by_column: bool) -> Array:
        if not by_column:
            return self.seen.row_counts(*self.shape)
        listed = np.diff(self.seen.pointer)
        return self.shape[0] - listed if self.seen.inverted else listed

    def of_columns(self, chosen: Array) -> "Pattern":
        seen = self.seen
        counts = seen.pointer[chosen + 1] - seen.pointer[chosen]
        pointer = np.append(0, counts.cumsum())
        places = np.arange(pointer[-1]) + (seen.pointer[chosen] - pointer[:-1]).repeat(counts)
        marks = None if seen.grades is None else seen.grades[places]
        part = Seen(pointer, seen.indices[places], seen.inverted, marks)
        return Pattern(part, (self.shape[0], len(chosen)), self._lowest)

    def by_column(self) -> Any:
        """Return a CSR matrix with a row for each column, that lists what it has seen."""
        lines = self.listed()._by_column
        return sparse_lines.to_csr(lines, np.ones(len(lines.indices), bool), self.shape[0])

    def listed(self, *, inverted: bool = False) -> "Pattern":
        """Return the same pattern by its entries, or if `inverted` by its holes."""
        if self.seen.inverted == inverted:
            return self
        others = np.ones(self.shape[::-1], bool)
        others[np.arange(len(others)).repeat(np.diff(self.seen.pointer)), self.seen.indices] = False
        lines = sparse_lines.where(others, np.dtype(np.float32))
        return Pattern(Seen(lines.pointer, lines.indices, inverted), self.shape)

    def only(self, wanted: Array) -> "Pattern":
        """Return some of the entries of a listed pattern."""
        lines, grades = sparse_lines.keep(self._by_column, wanted), self.seen.grades
        marks = None if grades is None else grades[wanted]
        return Pattern(Seen(lines.pointer, lines.indices, False, marks), self.shape, self._lowest)

    def entries(self) -> tuple[Array, Array, Array | None]:
        """Return each entry's row and column, and its grade if it has one."""
        seen = self.listed().seen
        return seen.indices, np.arange(self.shape[1]).repeat(np.diff(seen.pointer)), seen.grades

    def widened(self, shape: tuple[int, int]) -> "Pattern":
        """Return the listed pattern, with further rows and columns that have no entries."""
        seen = self.listed().seen
        pointer = np.pad(seen.pointer, (0, shape[1] - self.shape[1]), "edge")
        return Pattern(seen._replace(pointer=pointer), shape)

    def find(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return where a listed pattern has each entry, or would have it, and which it lacks."""
        touched, own_columns = np.unique(columns, return_inverse=True)
        own = self.of_columns(touched)
        keys = np.append(own.entries()[1] * self.shape[0] + own.seen.indices, -1)
        wanted = own_columns * self.shape[0] + rows
        places = keys[:-1].searchsorted(wanted)
        offsets = self.seen.pointer[columns] - own.seen.pointer[own_columns]
        return places + offsets, keys[places] != wanted

    def plus(self, new: "Pattern") -> tuple["Pattern", "Pattern"]:
        """Return the union of two listed patterns, and those entries of `new` that it gained.

        A repeated entry gets its new marks. Beyond one copy, only the columns of `new` are read.
        """
        seen, (places, fresh) = self.seen, self.find(*new.entries()[:2])

        def merged(old: Array | None, more: Array | None) -> Array | None:
            if old is None or more is None:
                return None
            both = np.insert(old, places[fresh], more[fresh])
            both[places + fresh.cumsum() - fresh] = more
            return both

        gained, marks = new.only(fresh), map(merged, seen[3:], new.seen[3:])
        indices = np.insert(seen.indices, places[fresh], gained.seen.indices)
        union = Seen(seen.pointer + gained.seen.pointer, indices, False, *marks)
        return Pattern(union, self.shape), gained
