"""Statistics of each feature of a dense matrix, in one pass."""

from typing import Any

import numpy as np
from numba import prange

from bssmf_kernels.compiler import inlined, kernel, routine
from bssmf_kernels.dense import Source, fill_tile
from bssmf_kernels.layout import LANES, Array, padded_width, zeros
from bssmf_kernels.rows import ONE, claim
from bssmf_kernels.simd import fma, largest, load, maximum, store, total, where_number, zero
from bssmf_kernels.threads import Work, split

COUNT, SUM, SQUARES, HIGH, MINUS_LOW = range(5)
_HEIGHT, _WIDTH = 16, 1024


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
def _tally_features(start: int, stop: int, source: Source, out: Array, tile: Array) -> None:
    rows, columns = source.values.shape
    first_row, last_row = (start, stop) if source.per_row else (0, rows)
    first_column, last_column = (0, columns) if source.per_row else (start, stop)
    for top in range(first_row, min(last_row, rows), _HEIGHT):
        height = min(_HEIGHT, last_row - top, rows - top)
        for left in range(first_column, min(last_column, columns), _WIDTH):
            width = min(_WIDTH, last_column - left, columns - left)
            chunks = -(-width // LANES)
            for i in range(height):
                store(tile, i, (chunks - 1) * LANES, zero(tile, ONE) + np.nan)
            fill_tile(tile, source, top, left, (height, width))
            if source.per_row:
                for i in range(height):
                    found = _walk(tile, i, 0, False, chunks)
                    for kind in range(HIGH):
                        out[kind, top + i] += total(found[kind])
                    for kind in range(HIGH, len(found)):
                        out[kind, top + i] = max(out[kind, top + i], largest(found[kind]))
            else:
                for j in range(0, width, LANES):
                    found = _walk(tile, 0, j, True, height)
                    for kind in range(len(found)):
                        old, new = load(out, kind, left + j, ONE), found[kind]
                        store(out, kind, left + j, old + new if kind < HIGH else maximum(old, new))


@kernel
def _tally(work: Work, source: Source, out: Array, tiles: Array) -> None:
    for worker in prange(work.workers):
        for _ in range(len(work.cuts) - 1):
            start, stop = claim(work)
            _tally_features(start, stop, source, out, tiles[worker])


def tally(source: Source) -> tuple[Array, ...]:
    """Return each feature's count, sum, sum of squares, minimum and maximum.

    The features are the axis that `source.shift` runs along, and `source.blank` must be NaN.
    """
    features = len(source.shift)
    out = zeros((5, padded_width(features)), np.float64)
    out[HIGH:] = -np.inf
    work = split(out.shape[1] // LANES, 4 * LANES * source.values.size // features)
    work.cuts[:] *= LANES
    _tally(work, source, out, zeros((work.workers, _HEIGHT, _WIDTH), np.float64))
    count, summed, squares, high, minus_low = out[:, :features]
    return count.astype(np.int64), summed, squares, 0.0 - minus_low, high
