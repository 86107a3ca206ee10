"""The minimum-volume penalty, (λ/2) logdet(I + WᵀW/δ), on W before it is centred."""

from dataclasses import dataclass

import numpy as np

from bssmf._data.explicit import with_penalty
from bssmf._data.summary import Units
from bssmf_kernels.layout import Array, Quadratic

# A weak penalty barely moves an exact fit, so a fit begins at this weight and eases down.
_FIRST_WEIGHT, _ANNEALING = 1.0, 0.95


@dataclass(frozen=True)
class Volume:
    """Both numbers come from the data, so that the user's `weight` is free of scale."""

    weight: float
    unit: float  # the λ at which the penalty of the start equals its loss
    delta: float
    origin: Array  # where 0 is, in the solver's units

    @classmethod
    def balanced(
        cls, weight: float, W: Array, loss: float, mean_square: float, units: Units
    ) -> "Volume":
        """Weigh the penalty against `loss` at W. `mean_square` is a column's mean squared norm."""
        origin = -units.shift.astype(np.float64) * units.scale
        delta = 0.01 * mean_square or 1.0
        return cls(
            weight, loss / (cls(1.0, 1.0, delta, origin).value(W, None) or 1.0), delta, origin
        )

    def annealing(self, iteration: int) -> bool:
        return self._weight_at(iteration) > self.weight

    def _weight_at(self, iteration: int | None) -> float:
        return (
            self.weight
            if iteration is None
            else max(self.weight, _FIRST_WEIGHT * _ANNEALING**iteration)
        )

    def _gram(self, W: Array) -> Array:
        uncentred = W - self.origin[:, None]
        return np.asarray(uncentred.T @ uncentred + self.delta * np.eye(W.shape[1]))

    def value(self, W: Array, iteration: int | None) -> float:
        """Return the penalty of an unpadded W, at an iteration's weight or at the final one."""
        size = float(np.linalg.slogdet(self._gram(W) / self.delta)[1])
        return 0.5 * self._weight_at(iteration) * self.unit * size

    def tangent(self, W: Array, iteration: int) -> Array:
        """Return the matrix of the quadratic that touches the penalty from above at W."""
        return self._weight_at(iteration) * self.unit * np.linalg.inv(self._gram(W))

    def penalise(self, rows: Quadratic, tangent: Array) -> Quadratic:
        return with_penalty(rows, tangent, self.origin[:, None].repeat(rows.rank, axis=1))

    def added_loss(self, W: Array, tangent: Array) -> float:
        """Return what `penalise` adds to the rows' losses at W."""
        return float(np.sum((0.5 * W - self.origin[:, None]) * (W @ tangent)))
