"""A Dask array, in whatever chunks, as runs of whole columns."""

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks import base as blocks
from bssmf._common.lazy import cached_property
from bssmf._data.forms import as_csr, as_dense, check_matrix


class Chunks:
    """`chunks[:, a:b]` is a delayed array or CSR matrix.

    Dask's own rechunking is not used, since it would add up repeated entries without a word.
    """

    def __init__(self, array: Any, name: str, sum_duplicates: bool) -> None:
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        if array.dtype == object:
            array = array.astype(np.float64)
        check_matrix(array, name)
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self._name, self._sum_duplicates = name, sum_duplicates
        self._edges = np.cumsum([0, *array.chunks[1]])

    def persisted(self, client: Any) -> "Chunks":
        return Chunks(client.persist(self.array), self._name, self._sum_duplicates)

    @cached_property
    def _grid(self) -> Any:
        return self.array.to_delayed()

    @cached_property
    def sparse(self) -> bool:
        """Found from a chunk, since what a Dask array says of its chunks is often a guess."""
        from dask import delayed

        return bool(delayed(hasattr)(self._grid[0, 0], "nnz").compute())

    @cached_property
    def _entries_before(self) -> Any:
        """The number of stored entries to the left of each edge between chunks."""
        import dask

        if not self.sparse:
            return self._edges * self.shape[0]
        counts = dask.compute(*map(dask.delayed(_stored), self._grid.ravel()))
        return np.cumsum([0, *np.reshape(counts, self._grid.shape).sum(axis=0)])

    @property
    def stored(self) -> int:
        return int(self._entries_before[-1])

    def edges(self, shares: int) -> list[int]:
        """Cut the columns into blocks of about equal work, the same number for each share."""
        n, work = self.shape[1], self._entries_before + self._edges
        count = shares * math.ceil(self.stored / (shares * blocks.BLOCK_ENTRIES) or 1)
        count = min(count, max(shares, n // blocks.NARROWEST))
        cuts = np.interp(np.linspace(0, work[-1], count + 1), work, self._edges)
        return sorted(set(np.rint(cuts).astype(int).tolist()))

    def __getitem__(self, where: tuple[slice, slice]) -> Any:
        from dask import delayed

        start, stop = where[1].start, where[1].stop
        heights = self.array.chunks[0]
        pieces = [
            [
                delayed(_piece)(
                    chunk,
                    (height, int(right - left)),
                    slice(int(max(start - left, 0)), int(stop - left)),
                    self._name,
                    (top, int(left)),
                    self._sum_duplicates,
                )
                for chunk, (left, right) in zip(row, pairwise(self._edges), strict=True)
                if max(left, start) < min(right, stop)
            ]
            for row, height, top in zip(
                self._grid, heights, accumulate([0, *heights]), strict=False
            )
            if height
        ]
        return delayed(_join)(pieces, self._name)


def _stored(chunk: Any) -> int:
    return int(chunk.nnz if hasattr(chunk, "nnz") else np.size(chunk))


def _piece(
    chunk: Any,
    shape: tuple[int, int],
    columns: slice,
    name: str,
    corner: tuple[int, int],
    summed: bool,
) -> Any:
    if hasattr(chunk, "nnz") and not sparse.issparse(chunk):
        raise TypeError(
            f"{name} has chunks of type {type(chunk).__name__}. Convert them to SciPy's sparse "
            f"arrays, as in {name}.map_blocks(lambda chunk: chunk.to_scipy_sparse())."
        )
    if sparse.issparse(chunk):
        chunk = as_csr(chunk, f"The chunk of {name} that starts at {corner}", sum_duplicates=summed)
    elif np.ma.isMaskedArray(chunk):
        chunk = np.where(np.ma.getmaskarray(chunk), np.nan if name == "X" else 0, chunk.data)
    else:
        chunk = as_dense(chunk, name)
    if chunk.shape != shape:
        raise ValueError(
            f"A chunk of {name} has shape {chunk.shape}, where {name}.chunks says {shape}. "
            "Build the Dask array with the chunks' true shapes."
        )
    return chunk if columns.start == 0 and columns.stop >= shape[1] else chunk[:, columns]


def _join(pieces: list[list[Any]], name: str) -> Any:
    kinds = {sparse.issparse(piece) for row in pieces for piece in row}
    if len(kinds) > 1:
        raise TypeError(f"{name} has both dense and sparse chunks. Make them all of one kind.")
    if len(pieces) == len(pieces[0]) == 1:
        return pieces[0][0]
    return sparse.block_array(pieces, format="csr") if kinds.pop() else np.block(pieces)
