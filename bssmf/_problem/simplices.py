"""A region for W in which groups of rows are probabilities: in each column, a group sums to 1.

Such rows cannot be solved for one by one. A sweep takes each component in turn, and moves all the
groups to their exact optima in it.
"""

from typing import NamedTuple

import numpy as np

from bssmf._data.base import Summary, Units
from bssmf._data.normal_equations import to_normal_equations
from bssmf_kernels.layout import Array, Quadratic, Region, unpack
from bssmf_kernels.qp import Effort

_MOST_SWEEPS = 30
_PSEUDO = 0.5


class Simplices(NamedTuple):
    """Its rows are in the solver's units, and have the lower bounds of a box."""

    rows: Array  # those that are in a group, one group after the other
    starts: Array  # of each group, among them
    units: Units
    floor: Array | float = 0.0  # of each row's probabilities

    @classmethod
    def of(cls, groups: Array, units: Units) -> "Simplices":
        """`groups` has a number for each row, which is -1 for a row in none."""
        rows = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
        starts = np.flatnonzero(np.diff(groups[rows], prepend=-1))
        return cls(rows, starts, Units(*(part[rows].astype(np.float64) for part in units)))

    def with_floor(self, summary: Summary, rank: int) -> "Simplices":
        """Give each answer half a count in each component, so that none is thought impossible."""
        counts, means = summary.count[self.rows], summary.mean[self.rows]
        return self._replace(floor=np.minimum(_PSEUDO * rank / np.maximum(counts, 1), 0.5 * means))

    def _sums(self, values: Array) -> Array:
        """Return the sum over each row's group."""
        sizes = np.diff(self.starts, append=len(self.rows))
        return np.add.reduceat(values, self.starts).repeat(sizes, axis=0)

    def _nearest(self, points: Array, softness: Array, least: Array) -> Array:
        """Minimise Σ (p − point)² / softness, by Michelot's method: drop what falls too low."""
        free = np.ones(points.shape, bool)
        while True:
            excess = self._sums(np.where(free, points, least)) - 1
            found = points - softness * excess / np.maximum(self._sums(softness * free), 1e-300)
            if not (low := free & (found < least)).any():
                return np.where(free, found, least)
            free &= ~low

    def _least(self, box: Region) -> Array:
        ends = (self.units.to_data(end[self.rows]) for end in (box.lower, box.upper))
        return np.asarray(np.maximum(np.minimum(*ends), self.floor))

    def project(self, x: Array, box: Region, free: slice) -> None:
        """Move some columns of x to the nearest probabilities, in place."""
        points = self.units.to_data(x[self.rows, free])
        found = self._nearest(points, np.ones_like(points), self._least(box)[:, None])
        x[self.rows, free] = self.units.to_solver(found)

    def minimise(
        self, matrices: Array, slopes: Array, x: Array, box: Region, free: range, sweeps: int
    ) -> None:
        """Lower a quadratic in the groups' rows, given its slopes at them. Both are updated."""
        scale, least, first = self.units.scale, self._least(box), 0.0
        for sweep in range(sweeps):
            moved = 0.0
            for k in free:
                curvatures = np.maximum(matrices[:, k, k], 1e-12 * matrices[:, k, k].max() + 1e-100)
                points = self.units.to_data(x[:, k] - slopes[:, k] / curvatures)
                found = self._nearest(points, 1 / (curvatures * scale**2), least)
                step = self.units.to_solver(found) - x[:, k]
                x[:, k] += step
                slopes += matrices[:, k] * step[:, None]
                moved += curvatures @ step**2
            first = first if sweep else moved
            if moved <= 1e-3 * first:
                break

    def improve(
        self, problem: Quadratic, box: Region, x: Array, effort: Effort, reach: float | None = None
    ) -> tuple[Array, Array]:
        """Return the groups' new rows, and their losses.

        With a `reach`, the problem is posed in the step from x, which may go that share of the way
        to a bound.
        """
        problem, rank = to_normal_equations(problem), problem.rank
        own = [part[self.rows * (len(part) > 1)].astype(np.float64) for part in problem[:3]]
        matrices, linear = unpack(own[1], rank), own[2][:, :rank]
        start = x[self.rows, :rank].astype(np.float64)
        slopes = -linear / reach if reach else np.einsum("ikl,il->ik", matrices, start) - linear
        free, new = range(int(box.held.sum()), rank), start.copy()
        self.minimise(matrices, slopes, new, box, free, min(effort.sweeps, _MOST_SWEEPS))
        losses = own[0] + 0.5 * np.einsum("ik,ik->i", new, slopes - linear)
        return start + (reach or 1) * (new - start), losses
