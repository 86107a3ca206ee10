"""X with most entries observed and no weights: whole products, minus a correction for the holes."""

import copy
import itertools
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._common.resources import lacks_memory
from bssmf._data import csr
from bssmf._data.base import Batch, Matrix, Summary, Units, is_mapped
from bssmf._data.csr import Entries
from bssmf_kernels import dense, dense_newton, sparse, statistics
from bssmf_kernels.layout import CSR, Array, Quadratic, no_lines, pack

Form = TypeVar("Form", bound="Complete")
_LARGE = 1 << 20  # entries

_MOST_OUTER = 1 << 22  # numbers in the outer products of W's rows


def gram(factor: Array, rank: int) -> Array:
    """Return factorᵀ factor, in float64."""
    return np.asarray((factor.T @ factor)[:rank, :rank], np.float64)


class Complete(Matrix):
    sign = -1.0
    _per_row = True

    @abstractmethod
    def _product(self, fixed: Array, rank: int, by_column: bool) -> Array:
        """Return X @ fixed or Xᵀ @ fixed, with 0 in the holes."""

    @abstractmethod
    def _find_holes(self) -> CSR:
        """Return the holes in the order of the storage: row by row if `_per_row`."""

    @cached_property
    def _holes(self) -> CSR:
        whole = self.summary.n_observed == self.shape[0] * self.shape[1]
        return no_lines(self.dtype) if whole else self._find_holes()

    @cached_property
    def _holes_across(self) -> CSR:
        holes = self._holes
        return csr.transpose(holes, self.shape[self._per_row]) if len(holes.pointer) else holes

    def _copy_for(self: Form, units: Units) -> Form:
        other = copy.copy(self)
        other.units, other.dtype = units, units.dtype
        return other

    def lines(self, *, by_column: bool) -> CSR:
        holes = self._holes_across if by_column == self._per_row else self._holes
        return CSR(*holes[:2], *no_lines(self.dtype)[2:])

    def problems(
        self, fixed: Array, rank: int, *, by_column: bool, multiplied: Array | None = None
    ) -> Quadratic:
        """X is `multiplied` by another factor than `fixed` where its samples have weights."""
        return Quadratic(
            self._constants[by_column],
            pack(gram(fixed, rank), self.dtype),
            self._product(fixed if multiplied is None else multiplied, rank, by_column),
            *self.lines(by_column=by_column),
            self.sign,
            fixed,
            rank,
        )

    @abstractmethod
    def _derivatives(self, loss: Any, weights: Array, *factors: Any, **options: Any) -> Quadratic:
        """Return `derivatives` from whole products, which take an r × r matrix for each row."""

    def derivatives(
        self, loss: Any, weights: Array, x: Array, fixed: Array, rank: int, **options: Any
    ) -> Quadratic:
        """With more components than samples, as in a catalogue, a list of entries is smaller."""
        (m, n), given = self.shape, (loss, weights, x, fixed, rank)
        if n < rank and m * rank**2 > _MOST_OUTER:
            return self._as_entries.derivatives(*given, **options)
        return self._derivatives(*given, **options)

    @cached_property
    def _as_entries(self) -> Entries:
        values = self.columns(np.arange(self.shape[1])).T
        seen = np.ascontiguousarray(~np.isnan(values))
        lines = csr.where(seen, self.dtype)._replace(values=values[seen])
        return Entries(lines, self.shape[1], self.summary)


class Dense(Complete):
    """An array read in place, along its contiguous axis. NaN and the un-`observed` are holes."""

    lists_holes = True
    _converted: dense.Source
    _converts = False  # whether it is in units that change its values
    _nonzero: tuple[CSR, CSR] | None = None  # by row and by column, for the products

    def __init__(self, values: Array, observed: Array | None, dtype: np.dtype) -> None:
        self.shape, self.dtype = (values.shape[0], values.shape[1]), dtype
        self._per_row = values.strides[1] == values.itemsize
        self.values, self.observed = values, observed
        if observed is not None:
            self.observed = np.asarray(observed, order="C" if self._per_row else "F")
        self.summary = self._summarise()

    def _source(self, units: Units, blank: float) -> dense.Source:
        def stored(array: Array) -> Array:
            view = array.view() if self._per_row else array.T
            view.flags.writeable = False  # One build then serves read-only input too.
            return view

        observed = np.empty((0, 0), bool) if self.observed is None else self.observed
        arrays = stored(self.values), stored(observed.view(np.uint8))
        return dense.Source(*arrays, *units, self._per_row, units.shift.dtype.type(blank))

    def _summarise(self) -> Summary:
        def about(centre: Array) -> tuple[Array, ...]:
            return statistics.statistics(self._source(Units(centre, np.ones(len(centre))), np.nan))

        count, summed, squares, low, high = about(np.zeros(self.shape[0]))
        mean = summed / np.maximum(count, 1)
        deviations = squares - summed * mean
        varies = low < high
        if (varies & (deviations < 1e-3 * squares)).any():  # An offset cancelled the digits.
            deviations = about(mean)[2]
        return Summary(count, mean, deviations * varies, low, high, float(count.sum()))

    def missing(self) -> Array:
        holes = np.isnan(self.values)
        return holes if self.observed is None else holes | ~self.observed

    def _find_holes(self) -> CSR:
        return csr.where(self.missing() if self._per_row else self.missing().T, self.dtype)

    def batches(self) -> Iterator[Batch]:
        (m, n), across = self.shape, self._per_row
        width = min(n, csr.BATCH if across else max(1, csr.BATCH // m))
        height = max(1, csr.BATCH // width)
        for top, left in itertools.product(range(0, m, height), range(0, n, width)):
            part = np.s_[top : min(top + height, m), left : min(left + width, n)]
            values = self.values[part]
            if self.observed is not None:
                values = np.where(self.observed[part], values, np.nan)
            if self._converts:
                values = Units(*(one[part[0]] for one in self.units)).to_solver(values)
            rows, columns = np.ogrid[part]
            yield Batch(rows, columns, values)

    def _own_bytes(self) -> int:
        arrays = (array for array in (self.values, self.observed) if array is not None)
        return sum(array.nbytes for array in arrays if not is_mapped(array))

    def in_units(self, units: Units) -> "Dense":
        converted = self._copy_for(units)
        converted._converted, converted._nonzero = self._source(units, 0.0), None
        converted._converts = not units.change_nothing
        return converted

    def expect_many_products(self) -> None:
        """List the nonzero entries, if they are few, are not centred, and there is room."""
        values, size = self.values, self.values.size
        listable = isinstance(values, np.ndarray) and not is_mapped(values) and size >= _LARGE
        if (
            self._nonzero
            or not listable
            or self.units.shift.any()
            or self.summary.n_observed < size
        ):
            return
        count = int(np.count_nonzero(values))
        if count >= csr.MOST_NONZERO * size or lacks_memory(40 * count + size):
            return
        stored = values if self._per_row else values.T
        along = csr.where(marked := stored != 0, self.dtype)
        along = along._replace(values=stored[marked].astype(self.dtype))
        scale = self.units.scale
        along.values[:] *= (
            scale.repeat(np.diff(along.pointer)) if self._per_row else scale[along.indices]
        )
        across = csr.transpose(along, stored.shape[1])
        self._nonzero = (along, across) if self._per_row else (across, along)

    def _product(self, fixed: Array, rank: int, by_column: bool) -> Array:
        if self._nonzero:
            return sparse.product(self._nonzero[by_column], fixed)
        return dense.product(self._converted, fixed, rank, transpose=by_column == self._per_row)

    def _derivatives(self, loss: Any, weights: Array, *factors: Any, **options: Any) -> Quadratic:
        source = self._source(self.units, np.nan)
        return dense_newton.derivatives(loss, source, weights, *factors, **options)

    def centred_product(self, fixed: Array, rank: int, means: Array, *, by_column: bool) -> Array:
        source = self._source(self.units._replace(shift=self.units.to_data(means)), 0.0)
        return dense.product(source, fixed, rank, transpose=by_column == self._per_row)

    def _columns(self, chosen: Any) -> Array:
        with np.errstate(over="ignore"):  # Hidden entries may hold anything.
            part = self.units.to_solver(self.values[:, chosen]).astype(self.dtype, copy=False)
        if self.observed is not None:
            part[~self.observed[:, chosen]] = np.nan
        return part

    def columns(self, chosen: Array) -> Array:
        return np.ascontiguousarray(self._columns(chosen).T)

    def part(self, chosen: Array, *, by_column: bool) -> Any:
        where = np.s_[:, chosen] if by_column else chosen
        values = np.asarray(self.values[where])
        return values if self.observed is None else np.where(self.observed[where], values, np.nan)

    def _strips(self) -> Iterator[tuple[slice, Array]]:
        """Yield a few columns at a time, in the solver's units."""
        step = max(1, (1 << 17) // self.shape[0])
        for left in range(0, self.shape[1], step):
            yield (strip := slice(left, left + step)), self._columns(strip)

    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        losses = np.zeros(self.shape[0])
        for strip, residuals in self._strips():
            residuals -= W[:, :rank] @ H[strip, :rank].T
            losses += np.nansum(np.square(residuals, out=residuals), axis=1, dtype=np.float64)
        return 0.5 * losses

    def half_squares(self, weights: Array, *, by_column: bool) -> Array:
        sums = np.zeros(self.shape[by_column])
        for strip, values in self._strips():
            squares = np.fmax(np.square(values, dtype=np.float64), 0)  # A hole becomes 0.
            if by_column:
                sums[strip] = weights @ squares
            else:
                sums += squares @ weights[strip]
        return 0.5 * sums
