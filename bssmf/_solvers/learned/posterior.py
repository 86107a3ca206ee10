"""What a fit under the learned prior knows beyond W and H, in the solver's units."""

from dataclasses import dataclass, replace

import numpy as np

from bssmf._data.base import Units
from bssmf._solvers.learned.noise import NoiseLevels
from bssmf._solvers.learned.pattern import Projection
from bssmf._solvers.learned.prior import Prior
from bssmf._solvers.learned.row_prior import RowPrior
from bssmf._solvers.learned.side import Side
from bssmf_kernels.layout import Array, off_diagonal_twice, pack, pad
from bssmf_kernels.moments import second_moments


@dataclass(frozen=True)
class Posterior:
    """Covariances are packed: one for each row or column, or one for them all."""

    noise: float  # the variance of an entry of weight 1
    units: Units
    row_covariances: Array
    column_covariances: Array
    column_prior: Prior
    projection: Projection
    levels: NoiseLevels | None = None  # Files before format 3 have none.
    row_side: Side | None = None
    column_side: Side | None = None
    row_prior: RowPrior | None = None  # Files before format 4 have none.

    @property
    def weighing_levels(self) -> NoiseLevels | None:
        """The levels of noise, if the fit weighed its entries by them."""
        return self.levels if self.levels and self.levels.weigh_entries else None

    def extended(self, W: Array, n: int, of_mixtures: Array, more: tuple[int, int]) -> "Posterior":
        """Add rows and columns without entries. Each is as uncertain as the population varies."""

        def spread(
            covariances: Array, size: int, of_means: Array, side: Side | None, count: int
        ) -> Array:
            if side is None:
                new = pack(of_means) + covariances.mean(axis=0)
            else:
                new = pack(side.prior.covariance)
            each = np.broadcast_to(covariances, (size, covariances.shape[1]))
            return np.vstack([each, new.repeat(count, 0)], dtype=covariances.dtype)

        def padded(values: Array, count: int) -> Array:
            return np.pad(values, (0, count), "mean") if len(values) else np.ones(count)

        of_rows = np.atleast_2d(np.cov(self.units.to_solver(W).T, bias=True))
        (rows, columns), levels = more, self.levels
        vectors = np.pad(self.projection.vectors, ((0, rows), (0, 0)))
        return replace(
            self,
            units=Units(*(padded(part, rows) for part in self.units)),
            row_covariances=spread(self.row_covariances, len(W), of_rows, self.row_side, rows),
            column_covariances=spread(
                self.column_covariances, n, of_mixtures, self.column_side, columns
            ),
            projection=self.projection._replace(vectors=vectors),
            row_prior=self.row_prior and self.row_prior.extended(rows),
            levels=levels
            and levels._replace(
                rows=padded(levels.rows, rows), columns=padded(levels.columns, columns)
            ),
        )

    def astype(self, dtype: np.dtype) -> "Posterior":
        vectors = self.projection.vectors.astype(dtype, copy=False)
        return replace(
            self,
            units=Units(*(part.astype(dtype, copy=False) for part in self.units)),
            row_covariances=self.row_covariances.astype(dtype, copy=False),
            column_covariances=self.column_covariances.astype(dtype, copy=False),
            projection=self.projection._replace(vectors=vectors),
        )

    def of_rows(self, rows: Array | slice) -> "Posterior":
        return replace(
            self,
            units=Units(*(part[rows] for part in self.units)),
            row_covariances=_take(self.row_covariances, rows),
            projection=self.projection._replace(vectors=self.projection.vectors[rows]),
            levels=self.levels and self.levels._replace(rows=self.levels.rows[rows]),
            row_prior=None,
        )

    def row_deviations(self, h: Array) -> Array:
        """Return each row's predictive standard deviation, for a column that is known to be h."""
        levels = 1 if self.levels is None else self.levels.rows
        doubt = self.row_covariances @ (pack(np.outer(h, h))[0] * off_diagonal_twice(len(h)))
        return np.asarray(np.sqrt(self.noise * levels + np.maximum(doubt, 0)) / self.units.scale)

    def deviations(self, rows: Array, columns: Array, w: Array, h: Array) -> Array:
        """Return the predictive standard deviation of entries, given their rows of W and of H."""
        units, rank = Units(*(part[rows] for part in self.units)), w.shape[1]
        S, T = _take(self.row_covariances, rows), _take(self.column_covariances, columns)
        terms = second_moments(pad(units.to_solver(w)), S, rank) * T
        terms += second_moments(pad(h), S[:0], rank) * S
        levels = 1 if self.levels is None else self.levels.rows[rows] * self.levels.columns[columns]
        variances = self.noise * levels + np.maximum(terms @ off_diagonal_twice(rank), 0)
        return np.asarray(np.sqrt(variances) / units.scale)


def _take(covariances: Array, chosen: Array | slice) -> Array:
    return covariances if len(covariances) == 1 else covariances[chosen]
