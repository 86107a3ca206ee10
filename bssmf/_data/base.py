"""What every form of X offers: a summary of its rows, its entries, and its problems in units."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data.normal_equations import mask_product
from bssmf_kernels.layout import CSR, Array, Quadratic, Wanted


@dataclass(frozen=True)
class Summary:
    """Each row's observed entries, unweighted. Summaries of blocks of columns add up."""

    count: Array
    mean: Array  # 0 in an empty row
    deviations: Array  # the sum of squared distances to the mean
    low: Array  # +inf in an empty row
    high: Array
    total_weight: float
    largest_weight: float = 1.0

    @property
    def weighted(self) -> bool:
        return self.largest_weight != 1 or self.total_weight != self.n_observed

    def __add__(self, other: "Summary") -> "Summary":
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        gap = other.mean - self.mean
        return Summary(
            count,
            self.mean + share * gap,
            self.deviations + other.deviations + gap**2 * self.count * share,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.total_weight + other.total_weight,
            max(self.largest_weight, other.largest_weight),
        )

    @property
    def n_observed(self) -> int:
        total = self.count.sum()  # Under sample weights it is not whole.
        return round(total) or int(total > 0)

    @property
    def overall_mean(self) -> float:
        return float(self.mean @ (self.count / self.n_observed))

    @property
    def filled_means(self) -> Array:
        """Each row's mean. An empty row gets that of all the data."""
        return np.where(self.count, self.mean, self.overall_mean)

    @property
    def least_nonzero(self) -> float:
        """A floor on the number of entries that are not 0, whichever way X is stored."""
        squares = self.squares_about(0.0)
        some = np.square(self.count * self.mean) / np.where(squares > 0, squares, 1)
        return float(np.where(self.low == 0, some, self.count).sum())

    def squares_about(self, centre: Array | float) -> Array:
        """Return each row's sum of squared distances to `centre`."""
        return np.asarray(self.deviations + self.count * (self.mean - centre) ** 2)

    def energy(self, centre: Array | float) -> float:
        """Return the loss of predicting `centre`, with every entry at the mean weight."""
        return 0.5 * float(self.squares_about(centre).sum()) * self.total_weight / self.n_observed

    def ranges(self) -> tuple[Array, Array]:
        """Return each row's extremes. An empty row gets those of all the data."""
        seen = self.count > 0
        return np.where(seen, self.low, self.low.min()), np.where(seen, self.high, self.high.max())


class Units(NamedTuple):
    """Solvers see row i as (x - shift[i]) * scale[i], in the precision of these two arrays."""

    shift: Array
    scale: Array

    @classmethod
    def around(cls, shift: Array, reach: float, dtype: np.dtype) -> "Units":
        """Centre on `shift`, and bring `reach` near 1 by a power of two, which rounds nothing."""
        limit = np.finfo(dtype).maxexp - 2
        exponent = np.clip(np.frexp(reach)[1], -limit, limit)
        return cls(shift.astype(dtype), np.full(len(shift), np.ldexp(1.0, -exponent), dtype))

    @classmethod
    def identity(cls, rows: int, dtype: np.dtype) -> "Units":
        return cls(np.zeros(rows, dtype), np.ones(rows, dtype))

    @property
    def dtype(self) -> np.dtype:
        return self.shift.dtype

    @property
    def change_nothing(self) -> bool:
        return not self.shift.any() and bool((self.scale == 1).all())

    def to_solver(self, rows: Array) -> Array:
        return np.asarray(((rows.T - self.shift) * self.scale).T)

    def to_data(self, rows: Array) -> Array:
        found = rows.T / self.scale
        return np.asarray(np.add(found, self.shift, out=found).T)


class Batch(NamedTuple):
    """Some entries of a matrix. The four broadcast against each other."""

    rows: Array
    columns: Array
    values: Array
    weights: Array | float = 1.0


class Matrix(ABC):
    """A checked block of X. The solvers use it after `in_units`.

    Factors are padded, with a row per item: W is m × r and H is n × r.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    summary: Summary  # always in the data's own units
    sign: float  # 1 if `lines` are the observed entries, and -1 if they are the holes
    units: Units
    lists_holes = False  # whether `seen` does
    copies: Array | None = None  # that each sample counts as, in `WithCopies`

    @abstractmethod
    def in_units(self, units: Units) -> "Matrix":
        """Return the same matrix, centred and scaled."""

    @abstractmethod
    def problems(self, fixed: Array, rank: int, *, by_column: bool) -> Quadratic:
        """Return the problem of each row of W given H, or of each row of H given W."""

    @abstractmethod
    def derivatives(
        self,
        loss: Any,
        weights: Array,
        x: Array,
        fixed: Array,
        rank: int,
        *,
        by_column: bool,
        wanted: Wanted = Wanted.ALL,
        copies: Array | None = None,
    ) -> Quadratic:
        """Return a loss of `bssmf_kernels.losses` near each row of x, which is H if `by_column`.

        It is a function of the step from x. `weights` has one for each row of X, and `copies` one
        for each row of `fixed`, by which the derivatives are weighted.
        """

    @abstractmethod
    def centred_product(self, fixed: Array, rank: int, means: Array, *, by_column: bool) -> Array:
        """Return C @ fixed or Cᵀ @ fixed, where C is X less its rows' `means`, and 0 if missing."""

    @abstractmethod
    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        """Return each row's loss, from the residuals where that is possible."""

    @abstractmethod
    def half_squares(self, weights: Array, *, by_column: bool) -> Array:
        """Return each row's or column's loss at 0, with further weights along the other axis."""

    @abstractmethod
    def columns(self, chosen: Array) -> Array:
        """Return a few columns as the rows of a dense matrix, with NaN where missing."""

    @abstractmethod
    def part(self, chosen: Array, *, by_column: bool) -> Any:
        """Return some columns or rows in the data's units, in a form that `as_matrix` takes.

        NaN is missing, and what is not stored is 0. Weights are left out.
        """

    @abstractmethod
    def lines(self, *, by_column: bool) -> CSR:
        """Return the observed entries or the holes, as `sign` says."""

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """Yield all that is stored, a little at a time, in any `units` and with NaN if missing."""

    @abstractmethod
    def _own_bytes(self) -> int:
        """Return the memory that the values take now."""

    def stored(self) -> CSR:
        """Return the entries of a sparse form, row by row."""
        raise TypeError("Dense data has no list of entries.")

    def expect_many_products(self) -> None:
        """Spend time and memory on whatever makes `problems` quicker."""
        return

    def observed_sums(self, fixed: Array, *, by_column: bool) -> Array:
        """Return M @ fixed or Mᵀ @ fixed: a single row, if X is complete."""
        return mask_product(self.lines(by_column=by_column), self.sign, fixed)

    def sum_of(self, term: Callable[[Array, Array], Array]) -> float:
        """Return the weighted sum of `term(rows, values)` over the observed entries."""
        return sum(
            float(np.sum(weights * term(rows, values.astype(np.float64)), where=~np.isnan(values)))
            for rows, _, values, weights in self.batches()
        )

    def group_sums(self, codes: Array, count: int) -> Array:
        """Return rows × groups: the sums of the entries. A column of code -1 is in no group."""
        sums = np.zeros((self.shape[0], count + 1))
        for rows, columns, values, _ in self.batches():
            places = rows * (count + 1) + codes[columns] + 1
            np.add.at(
                sums.ravel(), places.ravel(), np.nan_to_num(values.ravel().astype(float), False)
            )
        return sums[:, 1:]

    def over_samples(self, values: Array) -> float:
        """Add up a value of each column."""
        return float(values.sum())

    def held_bytes(self) -> int:
        """Return about how much memory this takes during a fit."""
        return self._own_bytes() + self.entry_bytes() + 64 * self.shape[0]

    def column_counts(self) -> Array:
        """Return the number of observed entries in each column."""
        pointer = self.lines(by_column=True).pointer
        listed = np.diff(pointer) if len(pointer) else np.zeros(self.shape[1], np.int64)
        return listed if self.sign > 0 else self.shape[0] - listed

    def entry_bytes(self) -> int:
        """Return about how much `in_units` and the lists of entries or holes will allocate."""
        return 9 * (self.shape[0] * self.shape[1] - self.summary.n_observed)

    def seen(self) -> CSR:
        """Return the rows that each column has met, or under `lists_holes` those that it lacks."""
        return self.lines(by_column=True)

    def _losses_at_zero(self) -> Array:
        """Return each row's loss at 0, without a pass over X where the summary has it."""
        shift, scale = (array.astype(np.float64) for array in self.units)
        return 0.5 * self.summary.squares_about(shift) * scale * scale

    @cached_property
    def _constants(self) -> tuple[Array, Array]:
        """The `constant` of the rows' problems, and of the columns', where only the sum counts."""
        rows = self._losses_at_zero()
        return rows, rows.sum(keepdims=True) / self.shape[1]


def is_mapped(array: Any) -> bool:
    """Say whether an array is a view of a file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)
