"""Statistics of each feature of a dense matrix, in one pass."""

from typing import Any

import numpy as np
from numba import njit, prange

from bssmf_kernels.dense import Source, convert_tile
from bssmf_kernels.layout import LANES, Array, padded_width, zeros
from bssmf_kernels.rows import ONE, broadcast_index, claim
from bssmf_kernels.runtime.access import load, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, largest, maximum, total, where_number, zero
from bssmf_kernels.runtime.threads import Work, split

COUNT, SUM, SQUARES, HIGH, MINUS_LOW = range(5)
_HEIGHT, _WIDTH = 8, 256
_SLABS = 64


@inlined
def _walk(tile: Array, i: int, j: int, down: bool, steps: int) -> Any:
    count = summed = squares = zero(tile, ONE)
    high = minus_low = count - np.inf
    for step in range(steps):
        values = load(tile, i + step if down else i, j if down else j + step * LANES, ONE)
        known = where_number(values, values)
        count = count + where_number(values, 1.0)
        summed = summed + known
        squares = fma(known, known, squares)
        high, minus_low = maximum(values, high), maximum(values * -1.0, minus_low)
    return count, summed, squares, high, minus_low


@routine
def _add_rows(start: int, stop: int, source: Source, out: Array, tile: Array) -> None:
    columns, down = source.values.shape[1], not source.per_row
    for top in range(start, stop, _HEIGHT):
        height = min(_HEIGHT, stop - top)
        for left in range(0, columns, _WIDTH):
            width = min(_WIDTH, columns - left)
            chunks = -(-width // LANES)
            for i in range(height):
                store(tile, i, (chunks - 1) * LANES, zero(tile, ONE) + np.nan)
            convert_tile(tile, source, top, left, (height, width))
            if source.per_row:
                for i in range(height):
                    found = _walk(tile, i, 0, down, chunks)
                    for kind in range(HIGH):
                        out[kind, top + i] += total(found[kind])
                    for kind in range(HIGH, len(found)):
                        out[kind, top + i] = max(out[kind, top + i], largest(found[kind]))
            else:
                for j in range(0, width, LANES):
                    found = _walk(tile, 0, j, down, height)
                    for kind in range(len(found)):
                        old, new = load(out, kind, left + j, ONE), found[kind]
                        store(out, kind, left + j, old + new if kind < HIGH else maximum(old, new))


@routine
def _add_slabs(
    worker: int, work: Work, source: Source, edges: Array, out: Array, tiles: Array
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for slab in range(start, stop):
            _add_rows(
                edges[slab], edges[slab + 1], source, out[broadcast_index(out, slab)], tiles[worker]
            )


@kernel
@njit(parallel=True, **OPTIONS)
def _statistics(work: Work, source: Source, edges: Array, out: Array, tiles: Array) -> None:
    for worker in prange(work.workers):
        _add_slabs(np.int64(worker), work, source, edges, out, tiles)


def statistics(source: Source) -> tuple[Array, ...]:
    """Return each feature's count, sum, sum of squares, minimum and maximum.

    The features are the axis that `source.shift` runs along, and `source.blank` must be NaN.
    """
    rows, features = len(source.values), len(source.shift)
    slabs = min(_SLABS, -(-rows // (1 if source.per_row else 256)))
    out = zeros((1 if source.per_row else slabs, 5, padded_width(features)), np.float64)
    out[:, HIGH:] = -np.inf
    work = split(slabs, 4 * source.values.size // slabs)
    edges = np.arange(slabs + 1) * rows // slabs
    # Rows that are a power of two apart would compete for the same places in the cache.
    tiles = zeros((work.workers, _HEIGHT, _WIDTH + LANES), np.float64)
    _statistics(work, source, edges, out, tiles)
    count, summed, squares = out[:, :HIGH, :features].sum(axis=0)
    high, minus_low = out[:, HIGH:, :features].max(axis=0)
    return count.astype(np.int64), summed, squares, 0.0 - minus_low, high
