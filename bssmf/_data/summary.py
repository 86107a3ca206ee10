"""What one pass over X tells about its rows, and the units that the solvers work in."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bssmf_kernels.layout import Array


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
