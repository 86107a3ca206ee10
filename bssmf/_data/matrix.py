"""What every form of X offers."""

from abc import ABC, abstractmethod

import numpy as np

from bssmf._data.summary import Summary, Units
from bssmf_kernels.layout import Array, Lines, Quadratic


class Matrix(ABC):
    """A checked block of X. The solvers use it after `in_units`.

    Factors are padded, with a row per item: W is m × r and H is n × r.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    summary: Summary  # always in the data's own units

    @abstractmethod
    def in_units(self, units: Units) -> "Matrix":
        """Return the same matrix, centred and scaled."""

    @abstractmethod
    def problems(self, fixed: Array, rank: int, *, by_column: bool) -> Quadratic:
        """Return the problem of each row of W given H, or of each row of H given W."""

    @abstractmethod
    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        """Return each row's loss, from the residuals where that is possible."""

    @abstractmethod
    def columns(self, chosen: Array) -> Array:
        """Return a few columns as the rows of a dense matrix, with NaN where missing."""

    @abstractmethod
    def column_counts(self) -> Array:
        """Return the number of observed entries in each column."""


def scatter(lines: Lines, chosen: Array, out: Array) -> None:
    """Write the chosen lines into the rows of `out`. Entries without values become NaN."""
    for row, line in zip(out, chosen, strict=True):
        entries = slice(lines.pointer[line], lines.pointer[line + 1])
        row[lines.indices[entries]] = lines.values[entries] if len(lines.values) else np.nan
