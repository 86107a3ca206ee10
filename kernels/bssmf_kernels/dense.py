"""Products of a dense matrix with a factor, a tile at a time.

Each tile is converted, centred and cleared of missing entries on its way into the cache, so no
second copy of the matrix exists. The tiles depend on the shape alone, never on the thread count.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.codes import Codes, decode_tile
from bssmf_kernels.layout import LANES, Array, padded_width, zeros
from bssmf_kernels.narrow import BEATS_BLAS, add_narrow_product
from bssmf_kernels.rows import claim
from bssmf_kernels.runtime.access import at, contiguous_row, item, prefetch, put
from bssmf_kernels.runtime.compiler import OPTIONS, by_class, kernel, routine
from bssmf_kernels.runtime.gemm import add_product, gemm_addresses
from bssmf_kernels.runtime.threads import Work, split

TILE_HEIGHT, TILE_WIDTH = 64, 256
_TASKS = 64
_NARROW = 64
_AHEAD = 2  # rows


class Source(NamedTuple):
    """The matrix (values - shift) * scale, with `blank` where a value is NaN or not `observed`.

    The last axis of `values` and `observed` is contiguous; `observed` may be empty.
    `shift` and `scale` run along the first axis if `per_row`, else along the last.
    """

    values: Array
    observed: Array  # uint8
    shift: Array
    scale: Array
    per_row: bool
    blank: np.floating

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape


def plain(values: Array) -> Source:
    """Return a contiguous matrix of floats as it is."""
    view, nothing = values.view(), np.empty((0, 0), np.uint8)
    view.flags.writeable = nothing.flags.writeable = False  # as for X, so that one build serves
    shift, scale = np.zeros(len(view), view.dtype), np.ones(len(view), view.dtype)
    return Source(view, nothing, shift, scale, True, view.dtype.type(0))


@routine
def convert_tile(tile: Array, source: Source, top: int, left: int, size: tuple[int, int]) -> None:
    """Convert the part of `source` that starts at [top, left] into the corner of `tile`."""
    height, width = size
    for i in range(height):
        row = top + i
        if row + _AHEAD < len(source.values):  # The pieces are too short for the CPU to foresee.
            for j in range(0, width, 64 // source.values.itemsize):
                prefetch(source.values, row + _AHEAD, left + j)
        values = contiguous_row(source.values, row)
        if source.per_row:
            shift, scale = at(source.shift, row), at(source.scale, row)
            for j in range(width):
                value = (at(values, left + j) - shift) * scale
                put(tile, i, j, value if value == value else source.blank)
        else:
            for j in range(width):
                value = at(values, left + j) - at(source.shift, left + j)
                value *= at(source.scale, left + j)
                put(tile, i, j, value if value == value else source.blank)
        if len(source.observed):
            observed = contiguous_row(source.observed, row)
            for j in range(width):
                put(tile, i, j, item(tile, i, j) if at(observed, left + j) else source.blank)


fill_tile = by_class(1, {Source: convert_tile, Codes: decode_tile})


class _Plan(NamedTuple):
    transpose: bool
    rank: int
    out_step: int
    sum_step: int
    strips: int
    slabs: int
    narrow: bool
    gemm: Array


@routine
def _multiply_tiles(
    work: Work, source: Source, factor: Array, out: Array, plan: _Plan, tile: Array
) -> None:
    slabs, length, _ = out.shape
    steps = -(-len(factor) // plan.sum_step)
    for _ in range(work.runs):
        start, stop = claim(work)
        for task in range(start, stop):
            slab, first = task % slabs, task // slabs * plan.out_step
            target = out[slab, first : min(first + plan.out_step, length)]
            for step in range(steps * slab // slabs, steps * (slab + 1) // slabs):
                inner = step * plan.sum_step
                right = factor[inner : inner + plan.sum_step]
                if plan.transpose:
                    fill_tile(tile, source, inner, first, (len(right), len(target)))
                else:
                    fill_tile(tile, source, first, inner, (len(target), len(right)))
                if plan.narrow:
                    add_narrow_product(target, tile, plan.transpose, right)
                else:
                    add_product(plan.gemm, target[:, : plan.rank], tile, plan.transpose, right)


@kernel
@njit(parallel=True, **OPTIONS)
def _multiply(
    work: Work, source: Source, factor: Array, out: Array, plan: _Plan, tiles: Array
) -> None:
    for worker in prange(work.workers):
        _multiply_tiles(work, source, factor, out, plan, tiles[worker])


def _even_step(length: int, most: int) -> int:
    return padded_width(-(-length // -(-length // most)))


@lru_cache(64)
def _plan(shape: tuple[int, ...], transpose: bool, rank: int, dtype: np.dtype) -> _Plan:
    height, width = _even_step(shape[0], TILE_HEIGHT), _even_step(shape[1], TILE_WIDTH)
    out_step, sum_step = (width, height) if transpose else (height, width)
    strips = -(-shape[transpose] // out_step)
    # A short result has too few strips to share out, so its long sums are cut into slabs.
    slabs = max(1, min(_TASKS // strips, shape[not transpose] // (4 * sum_step)))
    narrow = BEATS_BLAS and rank <= _NARROW
    return _Plan(transpose, rank, out_step, sum_step, strips, slabs, narrow, gemm_addresses(dtype))


def product(source: Source | Codes, factor: Array, rank: int, *, transpose: bool) -> Array:
    """Return source @ factor, or source.T @ factor. BLAS must be held to one thread."""
    shape = source.shape
    plan = _plan(shape, transpose, rank, factor.dtype)
    out = zeros((plan.slabs, shape[transpose], factor.shape[1]), factor.dtype)
    tasks = plan.strips * plan.slabs
    work = split(tasks, shape[0] * shape[1] * (rank + 8) // (2 * tasks))
    height, width = (plan.sum_step, plan.out_step) if transpose else (plan.out_step, plan.sum_step)
    # Rows that are a power of two apart would compete for the same places in the cache.
    tiles = zeros((work.workers, height, width + LANES), factor.dtype)
    _multiply(work, source, factor, out, plan, tiles)
    for slab in range(1, plan.slabs):
        out[0] += out[slab]
    return np.asarray(out[0])
