"""What a solver is given."""

from dataclasses import dataclass

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._common.lazy import cached_property
from bssmf._data.summary import Units
from bssmf._problem.brightness import inverse_of
from bssmf._problem.losses import Likelihood, Terms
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
    brightness: Array | None = None  # of each sample, if they are divided by it

    @property
    def rank(self) -> int:
        return self.settings.rank

    @cached_property
    def terms(self) -> Terms:
        assert self.likelihood is not None
        return Terms(self.likelihood.formula, self.likelihood.weights, self.rank)

    @property
    def density(self) -> float:
        m, n = self.blocks.shape
        return self.blocks.summary.n_observed / (m * n)

    @cached_property
    def loss_unit(self) -> float:
        """What a loss of 1 is in the data's units, where all rows share one scale."""
        return 1.0 if self.likelihood else float(self.units.scale[0]) ** -2

    def clip(self, W: Array) -> Array:
        """Move a padded W into its box, in place. Known components go to their values."""
        lower, upper = self._padded_box
        return np.minimum(np.maximum(W, lower, out=W), upper, out=W)

    def feasible(self, W: Array) -> Array:
        """Return the nearest feasible W to an unpadded one, padded."""
        return self.clip(pad(W, self.blocks.dtype))

    @cached_property
    def _padded_box(self) -> list[Array]:
        box = [pad(bound[:, None].repeat(self.rank, axis=1)) for bound in self.basis[1:3]]
        if count := self.settings.n_known:
            known = self.units.to_solver(self.settings.known_W.astype(self.blocks.dtype))
            box[0][:, :count] = box[1][:, :count] = known.clip(*(side[:, :count] for side in box))
        return box

    def columns(self, chosen: Array) -> Array:
        """Return some columns of X as rows, with the row's mean where an entry is missing."""
        found = self.blocks.gather(_columns, chosen, self.blocks.shape[0])
        if self.brightness is not None:
            dark = self.brightness[chosen, None] == 0
            found = np.where(dark, np.nan, found * inverse_of(self.brightness[chosen, None]))
        return np.where(np.isnan(found), self.row_means, found)

    @cached_property
    def column_counts(self) -> Array:
        m, n = self.blocks.shape
        return np.full(n, m) if self.blocks.whole else self.blocks.gather(column_counts)

    @cached_property
    def row_means(self) -> Array:
        return self.units.to_solver(self.blocks.summary.filled_means).astype(self.blocks.dtype)

    @cached_property
    def resolution(self) -> float:
        """The smallest change in the loss that rounding does not hide."""
        return float(np.finfo(self.blocks.dtype).eps) * self.blocks.summary.energy(self.units.shift)


def column_counts(block: Block) -> Array:
    return block.data.column_counts()


def _columns(block: Block, chosen: Array, height: int) -> Array:
    here = block.columns
    own = chosen[(here.start <= chosen) & (chosen < here.stop)] - here.start
    return block.data.columns(own) if len(own) else np.empty((0, height), block.dtype)
