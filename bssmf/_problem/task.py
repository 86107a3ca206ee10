"""What a solver is given."""

from dataclasses import dataclass

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._common.lazy import cached_property
from bssmf._data.summary import Units
from bssmf._problem.losses import Likelihood
from bssmf._problem.settings import Settings
from bssmf._problem.volume import Volume
from bssmf_kernels.layout import Array, Region, pad


@dataclass(frozen=True)
class Task:
    """A checked problem, in the solvers' units."""

    blocks: Blocks
    units: Units
    basis: Region
    mixtures: Region
    settings: Settings
    volume: Volume | None = None
    likelihood: Likelihood | None = None  # None is the squared loss

    @property
    def rank(self) -> int:
        return self.settings.rank

    @property
    def density(self) -> float:
        m, n = self.blocks.shape
        return self.blocks.summary.n_observed / (m * n)

    @cached_property
    def loss_unit(self) -> float:
        """What a loss of 1 is in the data's units, where all rows share one scale."""
        return 1.0 if self.likelihood else float(self.units.scale[0]) ** -2

    def clip(self, W: Array) -> Array:
        """Move a padded W into its box, in place."""
        lower, upper = self._padded_box
        return np.minimum(np.maximum(W, lower, out=W), upper, out=W)

    def feasible(self, W: Array) -> Array:
        """Return the nearest feasible W to an unpadded one, padded."""
        return self.clip(pad(W, self.blocks.dtype))

    @cached_property
    def _padded_box(self) -> list[Array]:
        return [pad(bound[:, None].repeat(self.rank, axis=1)) for bound in self.basis[1:]]

    def columns(self, chosen: Array) -> Array:
        """Return some columns of X as rows, with the row's mean where an entry is missing."""
        found = self.blocks.gather(_columns, chosen, self.blocks.shape[0])
        return np.where(np.isnan(found), self.row_means, found)

    @cached_property
    def column_counts(self) -> Array:
        m, n = self.blocks.shape
        return np.full(n, m) if self.blocks.whole else self.blocks.gather(_column_counts)

    @cached_property
    def row_means(self) -> Array:
        return self.units.to_solver(self.blocks.summary.filled_means).astype(self.blocks.dtype)

    @cached_property
    def resolution(self) -> float:
        """The smallest change in the loss that rounding does not hide."""
        return float(np.finfo(self.blocks.dtype).eps) * self.blocks.summary.energy(self.units.shift)


def _column_counts(block: Block) -> Array:
    return block.data.column_counts()


def _columns(block: Block, chosen: Array, height: int) -> Array:
    here = block.columns
    own = chosen[(here.start <= chosen) & (chosen < here.stop)] - here.start
    return block.data.columns(own) if len(own) else np.empty((0, height), block.dtype)
