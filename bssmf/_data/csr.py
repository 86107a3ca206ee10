"""Operations on a sparse matrix held as `CSR`, and the form of X that is no more than one."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from scipy import sparse

from bssmf._common.lazy import cached_property
from bssmf._data.base import Batch, Matrix, Summary, Units
from bssmf._data.normal_equations import less_means
from bssmf_kernels import sparse_newton
from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import CSR, Array, Quadratic, pad
from bssmf_kernels.sparse import product

# Entries handled at a time, so that temporaries stay in the cache.
BATCH = 1 << 16
MOST_NONZERO = 0.2  # Up to this share, listing an array's nonzero entries is quicker.
_PLAIN: Any = ("C", "A", "W", "E")


def from_csr(matrix: Any, dtype: np.dtype) -> CSR:
    """View a canonical CSR matrix as lines, copying only what has the wrong type or flags."""
    return CSR(
        np.require(matrix.indptr, np.int64, _PLAIN),
        np.require(matrix.indices[: matrix.nnz], np.int32, _PLAIN),
        np.require(matrix.data[: matrix.nnz], dtype, _PLAIN),
        np.empty(0, dtype),
    )


def to_csr(lines: CSR, data: Array, width: int) -> Any:
    # With a 64-bit pointer SciPy would widen the indices too.
    small = lines.pointer[-1] <= np.iinfo(np.int32).max
    pointer = lines.pointer.astype(np.int32) if small else lines.pointer
    return sparse.csr_array((data, lines.indices, pointer), (len(pointer) - 1, width))


def where(marked: Array, dtype: np.dtype) -> CSR:
    """Return the pattern of a dense boolean matrix."""
    rows, width = marked.shape
    if marked.flags.f_contiguous and not marked.flags.c_contiguous:
        return transpose(where(marked.T, dtype), rows)
    step = max(1, 16 * BATCH // width)
    counts, indices = [np.zeros(1, np.int64)], [np.empty(0, np.int32)]
    for top in range(0, rows, step):
        strip = marked[top : top + step]
        found = np.flatnonzero(strip)
        starts = np.arange(len(strip) + 1) * width
        counts.append(np.diff(np.searchsorted(found, starts)))
        indices.append((found - starts[:-1].repeat(counts[-1])).astype(np.int32))
    return CSR(np.concatenate(counts).cumsum(), np.concatenate(indices), *np.empty((2, 0), dtype))


def transpose(lines: CSR, width: int) -> CSR:
    """Return the same entries column by column. `width` is the number of columns."""
    carried = [array for array in (lines.values, lines.weights) if len(array)]
    moved = []
    for array in carried or [np.empty(len(lines.indices), np.bool_)]:
        matrix = to_csr(lines, array, width).tocsc()
        moved.append(matrix.data)
    return CSR(
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int32, copy=False),
        moved[0] if len(lines.values) else lines.values,
        moved[-1] if len(lines.weights) else lines.weights,
    )


def keep(lines: CSR, wanted: Array) -> CSR:
    """Return the entries for which `wanted` is true."""
    if wanted.all():
        return lines
    pointer = lines.pointer - np.searchsorted(np.flatnonzero(~wanted), lines.pointer)
    return CSR(pointer, *(array[wanted] if len(array) else array for array in lines[1:]))


def of_columns(lines: CSR, width: int, chosen: Array) -> CSR:
    """Return some columns, still row by row."""
    values, weights = (
        to_csr(lines, one, width)[:, chosen] if len(one) else None for one in lines[2:]
    )
    if values is None:
        return lines
    taken = lines.weights if weights is None else weights.data
    return from_csr(values, values.dtype)._replace(weights=taken)


def densified(part: Any, dtype: Any, order: Literal["C", "F"]) -> Array:
    """Return what `Matrix.part` gave as an array of its own."""
    if sparse.issparse(part):
        return np.asarray(part.astype(dtype).toarray(order))
    with np.errstate(over="ignore"):
        return np.array(part, dtype, order=order)


def _runs(lines: CSR) -> Iterator[tuple[slice, slice, Array]]:
    """Yield runs of whole rows: the rows, their entries, and each row's count."""
    pointer = lines.pointer
    marks = np.searchsorted(pointer, np.arange(BATCH, pointer[-1], BATCH))
    edges = sorted({0, *marks.tolist(), len(pointer) - 1})
    for top, bottom in pairwise(edges):
        counts = np.diff(pointer[top : bottom + 1])
        yield slice(top, bottom), slice(pointer[top], pointer[bottom]), counts


def batches(lines: CSR) -> Iterator[Batch]:
    for rows, entries, counts in _runs(lines):
        weights = lines.weights[entries] if len(lines.weights) else 1.0
        places = np.arange(rows.start, rows.stop).repeat(counts), lines.indices[entries]
        yield Batch(*places, lines.values[entries], weights)


def look_up(matrix: Any, lines: CSR, dtype: np.dtype) -> Array:
    """Return the entries of a dense or CSR matrix at the positions of `lines`."""
    found = np.empty(len(lines.indices), dtype)
    for rows, entries, counts in _runs(lines):
        if counts.any():
            places = np.arange(len(counts)).repeat(counts), lines.indices[entries]
            found[entries] = matrix[rows][places]
    return found


def in_units(lines: CSR, units: Units) -> CSR:
    """Return new values, unless these units and their precision are the data's own."""
    lines = CSR(*lines[:2], *(part.astype(units.dtype, copy=False) for part in lines[2:]))
    if units.change_nothing:
        return lines
    values = np.empty_like(lines.values)
    for rows, entries, counts in _runs(lines):
        np.subtract(lines.values[entries], units.shift[rows].repeat(counts), out=values[entries])
        values[entries] *= units.scale[rows].repeat(counts)
    return lines._replace(values=values)


def half_sums(lines: CSR, weights: Array) -> Array:
    """Return half of each line's sum, with a further weight for each index."""
    return 0.5 * product(lines, pad(weights[:, None], lines.values.dtype))[:, 0].astype(np.float64)


def summarise(lines: CSR) -> Summary:
    count = np.diff(lines.pointer)
    mean, deviations = np.zeros((2, len(count)))
    low, high = np.full(len(count), np.inf), np.full(len(count), -np.inf)
    for rows, entries, counts in _runs(lines):
        filled = rows.start + np.flatnonzero(counts)
        starts = lines.pointer[filled] - entries.start
        values = lines.values[entries].astype(np.float64, copy=False)
        low[filled] = np.minimum.reduceat(values, starts)
        high[filled] = np.maximum.reduceat(values, starts)
        mean[filled] = np.add.reduceat(values, starts) / count[filled]
        gaps = values - mean[rows].repeat(counts)
        deviations[filled] = np.add.reduceat(np.square(gaps, out=gaps), starts)
    weights = lines.weights
    if not len(weights):
        return Summary(count, mean, deviations, low, high, float(count.sum()))
    total = float(weights.sum(dtype=np.float64))
    return Summary(count, mean, deviations, low, high, total, float(weights.max()))


def scatter(lines: CSR, chosen: Array, out: Array) -> None:
    """Write the chosen lines into the rows of `out`. Entries without values become NaN."""
    for row, line in zip(out, chosen, strict=True):
        entries = slice(lines.pointer[line], lines.pointer[line + 1])
        row[lines.indices[entries]] = lines.values[entries] if len(lines.values) else np.nan


class Entries(Matrix):
    """X as a list of its observed entries, with or without weights.

    It is held both by row and by column, so that each thread owns what it writes.
    """

    sign = 1.0

    def __init__(self, by_row: CSR, n_columns: int, summary: Summary | None = None) -> None:
        self.by_row = by_row
        self.shape = len(by_row.pointer) - 1, n_columns
        self.dtype = by_row.values.dtype
        self.summary = summary or summarise(by_row)

    @cached_property
    def by_column(self) -> CSR:
        return transpose(self.by_row, self.shape[1])

    def in_units(self, units: Units) -> "Entries":
        converted = Entries(in_units(self.by_row, units), self.shape[1], self.summary)
        converted.units = units
        return converted

    def problems(self, fixed: Array, rank: int, *, by_column: bool) -> Quadratic:
        nothing = np.empty((0, 0), self.dtype)
        lines = self.lines(by_column=by_column)
        return Quadratic(
            self._constants[by_column], nothing, nothing, *lines, self.sign, fixed, rank
        )

    def derivatives(
        self, loss: Any, weights: Array, *factors: Any, by_column: bool, **options: Any
    ) -> Quadratic:
        lines = self.lines(by_column=by_column)
        return sparse_newton.derivatives(
            loss, lines, weights, *factors, by_column=by_column, **options
        )

    def centred_product(self, fixed: Array, rank: int, means: Array, *, by_column: bool) -> Array:
        lines = self.lines(by_column=by_column)
        lines = lines._replace(weights=lines.weights[:0])
        return less_means(product(lines, fixed), lines, self.sign, fixed, means, by_column)

    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        return losses_at(self.problems(H, rank, by_column=False), W)

    def columns(self, chosen: Array) -> Array:
        out = np.full((len(chosen), self.shape[0]), np.nan, self.dtype)
        scatter(self.by_column, chosen, out)
        return out

    def part(self, chosen: Array, *, by_column: bool) -> Any:
        whole = to_csr(self.by_row, self.by_row.values, self.shape[1])
        entries = (whole[:, chosen] if by_column else whole[chosen]).tocoo()
        values = np.full(entries.shape, np.nan, self.dtype)
        values[entries.coords] = entries.data
        return values

    def stored(self) -> CSR:
        return self.by_row

    def batches(self) -> Iterator[Batch]:
        return batches(self.by_row)

    def _own_bytes(self) -> int:
        return sum(array.nbytes for array in self.by_row)

    def entry_bytes(self) -> int:
        return (
            2 * (self.by_row.values.nbytes + self.by_row.weights.nbytes)
            + self.by_row.indices.nbytes
        )

    def lines(self, *, by_column: bool) -> CSR:
        return self.by_column if by_column else self.by_row

    def half_squares(self, weights: Array, *, by_column: bool) -> Array:
        lines = self.lines(by_column=by_column)
        return half_sums(lines._replace(values=lines.values**2), weights)

    def _losses_at_zero(self) -> Array:
        if not len(self.by_row.weights):
            return super()._losses_at_zero()
        return self.half_squares(np.ones(self.shape[1]), by_column=False)
