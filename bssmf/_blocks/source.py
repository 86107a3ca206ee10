"""X and its mask where they lie, to be read a run of columns at a time."""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block, BlockGroup
from bssmf._blocks.chunks import Chunks
from bssmf._data.base import Matrix
from bssmf._data.forms import as_matrix


class Source(NamedTuple):
    X: Any
    mask: Any
    unstored: str
    dtype: np.dtype

    def parts(self, columns: slice) -> list[Any]:
        """Return these columns of X and of the mask. Those of a Dask array are still delayed."""
        return [None if whole is None else whole[:, columns] for whole in self[:2]]

    def _computed(self, columns: slice) -> list[Any]:
        pairs = zip(self, self.parts(columns), strict=False)
        return [part.compute() if isinstance(whole, Chunks) else part for whole, part in pairs]

    def share(
        self, edges: Sequence[int], max_bytes: float, ahead: Executor | None = None
    ) -> BlockGroup:
        """With `ahead`, each block is fetched and decoded while the one before it is in use."""
        runs = [slice(*ends) for ends in pairwise(edges)]
        coming: dict[int, Future[list[Any]]] = {}

        def read(number: int) -> Matrix:
            begun = coming.pop(number, None)
            X, mask = begun.result() if begun else self._computed(runs[number])
            coming.clear()
            if ahead and number + 1 < len(runs):
                coming[number + 1] = ahead.submit(self._computed, runs[number + 1])
            return as_matrix(X, mask, self.unstored, self.dtype)

        blocks = [Block(partial(read, k), run, self.dtype) for k, run in enumerate(runs)]
        return BlockGroup(blocks, max_bytes)
