"""Known components and known proportions: coordinates of the small programs that do not move."""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.base import Summary
from bssmf._problem.factor import Factor
from bssmf_kernels.layout import Array, Region


class Known(NamedTuple):
    W: Array | None = None  # the first columns of W, in the data's units
    H: Array | None = None  # r × n, with NaN where it is free. Beside a NaN are only zeros
    sizes: Array | float = 1.0  # what the solver multiplies the known components by

    def __bool__(self) -> bool:
        return self.W is not None or self.H is not None

    @property
    def n_components(self) -> int:
        return 0 if self.W is None else int(np.shape(self.W)[1])

    @property
    def columns(self) -> Array | None:
        """The positions of the samples whose proportions are known."""
        return None if self.H is None else np.flatnonzero(~np.isnan(self.H).any(axis=0))

    @property
    def ruled_out(self) -> Array | None:
        """Mark the zeros of the other samples, if they have any."""
        marks = None if self.H is None else (self.H == 0) & np.isnan(self.H).any(axis=0)
        return marks if marks is not None and marks.any() else None

    @property
    def anchored(self) -> Array:
        """The components that are known, or that a known sample has a share of."""
        shared = () if self.H is None else np.flatnonzero((self.H > 0).any(axis=1))
        return np.union1d(np.arange(self.n_components), shared).astype(int)

    def sized_for(self, summary: Summary, model: str, rank: int) -> "Known":
        """Bring each component to the size of the mean sample, where a free H makes up for that.

        Otherwise every floor and start would depend on the units in which they were given.
        """
        if self.W is None or model != "nmf" or not (means := summary.filled_means).any():
            return self
        if self.n_components == rank:  # One gross sample must not set the size for the others.
            means = means.clip(-1e4, 1e4)
        sums = np.abs(self.W).sum(axis=0, dtype=np.float64)
        return self._replace(sizes=np.abs(means).sum() / np.where(sums > 0, sums, 1))

    def sized_components(self, dtype: np.dtype) -> Array:
        assert self.W is not None
        return np.asarray(self.W * self.sizes, dtype)

    def hold_components(self, region: Region, rank: int) -> Region:
        if self.W is None:
            return region
        return region._replace(held=(np.arange(rank) < self.n_components)[None].view(np.uint8))

    def hold_proportions(self, blocks: Blocks, mixtures: Factor) -> None:
        """Put them into the blocks' H, and mark them. Off the simplex, their scale stays free."""
        if self.H is not None:
            blocks.scatter("held", ~np.isnan(self.H.T) if mixtures.simplex else self.H.T == 0)
            blocks.scatter("scratch", self.H.T)
            blocks.total(_put_proportions, mixtures)

    def write_components(self, W: Array, H: Array) -> None:
        """Put them into a result as they were given, and let H make up for their sizes."""
        if self.W is not None:
            H[:, : self.n_components] *= self.sizes
            W[:, : self.n_components] = self.W

    def write_proportions(self, H: Array) -> None:
        if self.H is not None:
            H[self.columns] = self.H.T[self.columns]
        if (ruled_out := self.ruled_out) is not None:
            rows = ruled_out.any(axis=0)
            H[rows] = _among(H[rows], ~ruled_out.T[rows])


def _among(H: Array, allowed: Array) -> Array:
    """Return the shares of the allowed components, which are equal where none has any."""
    H = np.where((H * allowed).any(axis=1, keepdims=True), H * allowed, allowed)
    return np.asarray(H / H.sum(axis=1, keepdims=True))


def _put_proportions(block: Block, mixtures: Factor) -> None:
    known, H = block.state.take_scratch()[:, : mixtures.rank], block.state.H[:, : mixtures.rank]
    size = 1 if mixtures.simplex else H.sum(axis=1, keepdims=True)
    H[:] = np.where(np.isnan(known), H, np.maximum(known * size, mixtures.least))
    if mixtures.simplex:
        partly = np.isnan(known).any(axis=1) & (known == 0).any(axis=1)
        H[partly] = _among(H[partly], np.isnan(known[partly]))
