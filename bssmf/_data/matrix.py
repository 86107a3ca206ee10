"""What every form of X offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data.lines import Batch
from bssmf._data.normal_equations import mask_product
from bssmf._data.summary import Summary, Units
from bssmf_kernels.layout import CSR, Array, Quadratic, Wanted


class Seen(NamedTuple):
    """The rows that each column has, or if `inverted` the rows that it lacks."""

    pointer: Array  # empty if no column lists any
    indices: Array
    inverted: bool
    grades: Array | None = None  # of listed ratings: in which quarter of them each is, from 0 to 3
    checksums: Array | None = None  # of listed ratings, by which `update` knows a repeat

    def row_counts(self, m: int, n: int) -> Array:
        listed = np.zeros(m, np.int64)
        np.add.at(listed, self.indices, 1)  # Unlike bincount, this makes no wider copy.
        return n - listed if self.inverted else listed


NO_HOLES = Seen(np.empty(0, np.int64), np.empty(0, np.int32), True)


class Matrix(ABC):
    """A checked block of X. The solvers use it after `in_units`.

    Factors are padded, with a row per item: W is m × r and H is n × r.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    summary: Summary  # always in the data's own units
    sign: float  # 1 if `lines` are the observed entries, and -1 if they are the holes
    units: Units
    lists_holes = False  # whether `seen` is inverted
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

    def seen(self) -> Seen:
        lines = self.lines(by_column=True)
        return Seen(lines.pointer, lines.indices, self.lists_holes)

    def _losses_at_zero(self) -> Array:
        """Return each row's loss at 0, without a pass over X where the summary has it."""
        shift, scale = (array.astype(np.float64) for array in self.units)
        return 0.5 * self.summary.squares_about(shift) * scale * scale

    @cached_property
    def _constants(self) -> tuple[Array, Array]:
        """The `constant` of the rows' problems, and of the columns', where only the sum counts."""
        rows = self._losses_at_zero()
        return rows, rows.sum(keepdims=True) / self.shape[1]


def scatter(lines: CSR, chosen: Array, out: Array) -> None:
    """Write the chosen lines into the rows of `out`. Entries without values become NaN."""
    for row, line in zip(out, chosen, strict=True):
        entries = slice(lines.pointer[line], lines.pointer[line + 1])
        row[lines.indices[entries]] = lines.values[entries] if len(lines.values) else np.nan
