"""What a fit under the learned prior knows beyond W and H, in the solver's units."""

from dataclasses import dataclass, replace

import numpy as np

from bssmf._data.summary import Units
from bssmf._solvers.learned.pattern import Projection
from bssmf._solvers.learned.prior import Prior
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

    def with_averages(self, W: Array, H: Array) -> "Posterior":
        """Add a last row and a last column that stand for the whole population."""

        def extended(covariances: Array, means: Array) -> Array:
            spread = pack(np.atleast_2d(np.cov(means.T, bias=True))) + covariances.mean(axis=0)
            each = np.broadcast_to(covariances, (len(means), covariances.shape[1]))
            return np.vstack([each, spread], dtype=covariances.dtype)

        vectors = self.projection.vectors
        return replace(
            self,
            units=Units(*(np.append(part, part.mean()) for part in self.units)),
            row_covariances=extended(self.row_covariances, self.units.to_solver(W)),
            column_covariances=extended(self.column_covariances, H),
            projection=self.projection._replace(vectors=np.pad(vectors, ((0, 1), (0, 0)))),
        )

    def of_rows(self, rows: Array | slice) -> "Posterior":
        return replace(
            self,
            units=Units(*(part[rows] for part in self.units)),
            row_covariances=_take(self.row_covariances, rows),
            projection=self.projection._replace(vectors=self.projection.vectors[rows]),
        )

    def deviations(self, rows: Array, columns: Array, w: Array, h: Array) -> Array:
        """Return the predictive standard deviation of entries, given their rows of W and of H."""
        units, rank = Units(*(part[rows] for part in self.units)), w.shape[1]
        S, T = _take(self.row_covariances, rows), _take(self.column_covariances, columns)
        terms = second_moments(pad(units.to_solver(w)), S, rank) * T
        terms += second_moments(pad(h), S[:0], rank) * S
        variances = self.noise + np.maximum(terms @ off_diagonal_twice(rank), 0)
        return np.asarray(np.sqrt(variances) / units.scale)


def _take(covariances: Array, chosen: Array | slice) -> Array:
    return covariances if len(covariances) == 1 else covariances[chosen]
