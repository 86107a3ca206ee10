"""X as a sparse matrix whose unstored entries are zeros."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data import csr
from bssmf._data.base import Batch, Summary, Units
from bssmf._data.complete import Complete
from bssmf._data.csr import scatter
from bssmf._data.normal_equations import added, less_means, without_entries
from bssmf_kernels import dense, dense_newton, losses, sparse, sparse_newton
from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import CSR, Array, Quadratic, pad

_DENSE_AT_ONCE = 1 << 20


class SparseWithZeros(Complete):
    """Stored NaN are holes."""

    def __init__(
        self, by_row: CSR, n_columns: int, dtype: np.dtype, by_column: CSR | None = None
    ) -> None:
        """The values may be narrower than `dtype`. `by_column` saves a transposition."""
        if by_column is not None:
            self._by_column = by_column
        self.shape, self.dtype = (len(by_row.pointer) - 1, n_columns), dtype
        self._by_row = by_row
        self._is_hole = np.isnan(by_row.values)
        zeros = n_columns - np.diff(by_row.pointer)
        nothing, extreme = np.zeros(len(zeros)), np.where(zeros, 0.0, np.inf)
        unstored = Summary(zeros, nothing, nothing, extreme, 0.0 - extreme, float(zeros.sum()))
        self.summary = csr.summarise(csr.keep(by_row, ~self._is_hole)) + unstored

    def _find_holes(self) -> CSR:
        return csr.keep(self._by_row._replace(values=self._by_row.weights), self._is_hole)

    def in_units(self, units: Units) -> "SparseWithZeros":
        # Centring would fill in the zeros, so a row that has any is centred in each product.
        counts = np.diff(self._by_row.pointer)
        early = np.where(counts == self.shape[1], units.shift, 0)
        converted = self._copy_for(units)
        converted._pending_shift = (early - units.shift) * units.scale
        lines = csr.in_units(self._by_row, Units(early, units.scale))
        if self._is_hole.any():
            blanks = -converted._pending_shift.repeat(counts)
            lines = lines._replace(values=np.where(self._is_hole, blanks, lines.values))
        converted._by_row = lines
        by_column = vars(converted).pop("_by_column", None)
        if by_column and units.change_nothing and not self._is_hole.any():
            converted._by_column = csr.in_units(by_column, units)
        return converted

    _pending_shift: Array  # each row's centring, which is applied inside the products

    @cached_property
    def _by_column(self) -> CSR:
        return csr.transpose(self._by_row, self.shape[1])

    def _product(self, fixed: Array, rank: int, by_column: bool) -> Array:
        product = sparse.product(self._by_column if by_column else self._by_row, fixed)
        if not self._pending_shift.any():
            return product
        if by_column:
            product += self._pending_shift @ fixed
        else:
            product += np.outer(self._pending_shift, fixed.sum(axis=0, dtype=np.float64))
        return product

    def centred_product(self, fixed: Array, rank: int, means: Array, *, by_column: bool) -> Array:
        product, holes = self._product(fixed, rank, by_column), self.lines(by_column=by_column)
        return less_means(product, holes, self.sign, fixed, means, by_column)

    def _derivatives(self, loss: Any, weights: Array, *factors: Any, **options: Any) -> Quadratic:
        (x, fixed, rank), by_column = factors, options.pop("by_column")
        copies = options.get("copies")
        if isinstance(loss, losses.Poisson):  # A zero adds only its prediction, and needs no list.
            lines = self._by_column if by_column else self._by_row
            pulled = fixed if copies is None else pad(fixed * copies[:, None], fixed.dtype)
            slopes = self.observed_sums(pulled, by_column=by_column) * weights[0]  # All are equal.
            given = loss._replace(linear=0.0), lines, weights, x, fixed, rank
            return sparse_newton.derivatives(*given, by_column=by_column, slopes=slopes, **options)
        # Here a zero has terms like any entry, so a few columns at a time are made dense.
        (m, n), parts = self.shape, []
        step, units = max(64, _DENSE_AT_ONCE // m), Units.identity(m, self.dtype)
        for left in range(0, n, step):
            values = self.columns(np.arange(left, min(left + step, n)))
            source = dense.Source(
                values, np.empty((0, 0), np.uint8), *units, False, self.dtype.type(np.nan)
            )
            factors = (
                (x[left : left + step], fixed) if by_column else (x, fixed[left : left + step])
            )
            # A formula's arrays have a value for each column.
            own = loss._make(one[left : left + step] if np.ndim(one) else one for one in loss)
            options["copies"] = None if copies is None else copies[left : left + step]
            parts.append(
                dense_newton.derivatives(
                    own, source, weights, *factors, rank, by_column=by_column, **options
                )
            )
            if not by_column:
                parts = [reduce(added, parts)]
        totals, hessians, descents = (np.concatenate([one[k] for one in parts]) for k in range(3))
        return without_entries(totals, hessians, descents, rank)

    def sum_of(self, term: Callable[[Array, Array], Array]) -> float:
        zeros = self.shape[1] - np.diff(self._by_row.pointer)
        rows = np.flatnonzero(zeros)
        return super().sum_of(term) + float(zeros[rows] @ term(rows, np.zeros(len(rows))))

    def half_squares(self, weights: Array, *, by_column: bool) -> Array:
        lines, zero = self._by_column if by_column else self._by_row, self._pending_shift
        lacking = zero[lines.indices] if by_column else zero.repeat(np.diff(lines.pointer))
        beyond_zero = lines._replace(values=lines.values * (lines.values + 2 * lacking))
        of_zeros = zero**2 @ weights if by_column else zero**2 * weights.sum()
        return np.asarray(csr.half_sums(beyond_zero, weights) + 0.5 * of_zeros)

    def columns(self, chosen: Array) -> Array:
        out = np.zeros((len(chosen), self.shape[0]), self.dtype)
        scatter(self._by_column, chosen, out)
        if len(self._holes_across.pointer):
            scatter(self._holes_across, chosen, out)
        return np.add(out, self._pending_shift, out=out)

    def expect_many_parts(self) -> None:
        """Hold the entries by column too, so that `part` need not go through all of them."""
        _ = self._by_column

    def part(self, chosen: Array, *, by_column: bool) -> Any:
        if by_column and "_by_column" in vars(self):
            columns = csr.to_csr(self._by_column, self._by_column.values, self.shape[0])
            return columns[chosen].T
        whole = csr.to_csr(self._by_row, self._by_row.values, self.shape[1])
        return whole[:, chosen] if by_column else whole[chosen]

    def stored(self) -> CSR:
        return csr.in_units(self._by_row, Units.identity(self.shape[0], self.dtype))

    def batches(self) -> Iterator[Batch]:
        return csr.batches(self._by_row)

    def _own_bytes(self) -> int:
        return sum(array.nbytes for array in self._by_row)

    def entry_bytes(self) -> int:
        return super().entry_bytes() + len(self._by_row.indices) * (2 * self.dtype.itemsize + 4)

    def seen(self) -> CSR:
        """A zero that was never stored is something that the sample has not met."""
        if not self._is_hole.any():
            return self._by_column
        stored = csr.keep(self._by_row, ~self._is_hole)
        return csr.transpose(stored, self.shape[1])

    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        return np.maximum(losses_at(self.problems(H, rank, by_column=False), W), 0.0)
