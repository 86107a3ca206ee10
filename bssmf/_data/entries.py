"""X as a list of its observed entries, with or without weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data import lines as sparse_lines
from bssmf._data.base import Batch, Matrix, Summary, Units
from bssmf._data.lines import scatter
from bssmf._data.normal_equations import less_means
from bssmf_kernels import sparse, sparse_newton
from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import CSR, Array, Quadratic


class Entries(Matrix):
    """Held both by row and by column, so that each thread owns what it writes."""

    sign = 1.0

    def __init__(self, by_row: CSR, n_columns: int, summary: Summary | None = None) -> None:
        self.by_row = by_row
        self.shape = len(by_row.pointer) - 1, n_columns
        self.dtype = by_row.values.dtype
        self.summary = summary or sparse_lines.summarise(by_row)

    @cached_property
    def by_column(self) -> CSR:
        return sparse_lines.transpose(self.by_row, self.shape[1])

    def in_units(self, units: Units) -> "Entries":
        converted = Entries(sparse_lines.in_units(self.by_row, units), self.shape[1], self.summary)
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
        return less_means(sparse.product(lines, fixed), lines, self.sign, fixed, means, by_column)

    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        return losses_at(self.problems(H, rank, by_column=False), W)

    def columns(self, chosen: Array) -> Array:
        out = np.full((len(chosen), self.shape[0]), np.nan, self.dtype)
        scatter(self.by_column, chosen, out)
        return out

    def part(self, chosen: Array, *, by_column: bool) -> Any:
        whole = sparse_lines.to_csr(self.by_row, self.by_row.values, self.shape[1])
        entries = (whole[:, chosen] if by_column else whole[chosen]).tocoo()
        values = np.full(entries.shape, np.nan, self.dtype)
        values[entries.coords] = entries.data
        return values

    def stored(self) -> CSR:
        return self.by_row

    def batches(self) -> Iterator[Batch]:
        return sparse_lines.batches(self.by_row)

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
        return sparse_lines.half_sums(lines._replace(values=lines.values**2), weights)

    def _losses_at_zero(self) -> Array:
        if not len(self.by_row.weights):
            return super()._losses_at_zero()
        return self.half_squares(np.ones(self.shape[1]), by_column=False)
