"""X and its mask where they lie, to be read a run of columns at a time."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Share
from bssmf._blocks.chunks import Chunks
from bssmf._data.forms import as_matrix
from bssmf._data.matrix import Matrix


class Source(NamedTuple):
    X: Any
    mask: Any
    unstored: str
    dtype: np.dtype

    def parts(self, columns: slice) -> list[Any]:
        """Return these columns of X and of the mask. Those of a Dask array are still delayed."""
        return [None if whole is None else whole[:, columns] for whole in self[:2]]

    def read(self, columns: slice) -> Matrix:
        X, mask = (
            part.compute() if isinstance(whole, Chunks) else part
            for whole, part in zip(self, self.parts(columns), strict=False)
        )
        return as_matrix(X, mask, self.unstored, self.dtype)

    def share(self, edges: Sequence[int], max_bytes: float) -> Share:
        runs = [slice(*ends) for ends in pairwise(edges)]
        return Share([Block(partial(self.read, run), run, self.dtype) for run in runs], max_bytes)
