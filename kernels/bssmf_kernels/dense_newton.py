"""The loss, gradient and Hessian of every row of a factor, on a dense matrix.

The sums are small matrix products whose tiles stay in registers: the slopes times the fixed rows,
and the curvatures times their outer products. The tasks depend on the shape alone, never on the
thread count.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.codes import Codes
from bssmf_kernels.dense import Source
from bssmf_kernels.layout import Array, Quadratic, Wanted, no_lines, packed_width, pad, zeros
from bssmf_kernels.moments import second_moments
from bssmf_kernels.panel_terms import (
    CURVATURES,
    DEPTH,
    OF_SAMPLES,
    PANEL_LINES,
    SLOPES,
    STEP,
    STEP_LINES,
    VALUES,
    Genotypes,
    Tile,
    fill_terms,
    predict_tile,
)
from bssmf_kernels.rows import claim
from bssmf_kernels.runtime.access import item, load, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, zero
from bssmf_kernels.runtime.threads import Work, split

_PANELS = 4  # in a task. They share each run of fixed rows, and each cache line of codes.
_TASKS = 48


@inlined
def _add_to(sums: Array, row: int, lane: int, vector: Any) -> None:
    store(sums, row, lane, load(sums, row, lane, STEP) + vector)


@inlined
def _add_group(
    sums: Array, first: int, size: int, terms: Array, lane: int, table: Array, tile: Tile
) -> None:
    """sums[first : first + size] += table[:, first : first + size].T @ terms. size ≤ 6."""
    a = b = c = d = e = f = zero(sums, STEP)
    for j in range(tile.depth):
        term, row = load(terms, j, lane, STEP), tile.inner + j
        a = fma(item(table, row, first), term, a)
        b = fma(item(table, row, first + 1), term, b) if size > 1 else b
        c = fma(item(table, row, first + 2), term, c) if size > 2 else c
        d = fma(item(table, row, first + 3), term, d) if size > 3 else d
        e = fma(item(table, row, first + 4), term, e) if size > 4 else e
        f = fma(item(table, row, first + 5), term, f) if size > 5 else f
    _add_to(sums, first, lane, a)
    if size > 1:
        _add_to(sums, first + 1, lane, b)
    if size > 2:
        _add_to(sums, first + 2, lane, c)
    if size > 3:
        _add_to(sums, first + 3, lane, d)
    if size > 4:
        _add_to(sums, first + 4, lane, e)
    if size > 5:
        _add_to(sums, first + 5, lane, f)


@routine
def _add_products(sums: Array, count: int, terms: Array, table: Array, tile: Tile) -> None:
    width, groups = sums.shape[1], -(-count // 6)
    for lane in range(0, tile.lanes, width * STEP_LINES // PANEL_LINES):
        first = 0
        for left in range(groups, 0, -1):
            size = (count - first) // left
            # A constant size leaves no test in the loop.
            if size == 6:
                _add_group(sums, first, 6, terms, lane, table, tile)
            elif size == 5:
                _add_group(sums, first, 5, terms, lane, table, tile)
            elif size == 4:
                _add_group(sums, first, 4, terms, lane, table, tile)
            elif size == 3:
                _add_group(sums, first, 3, terms, lane, table, tile)
            else:
                for single in range(first, first + size):
                    _add_group(sums, single, 1, terms, lane, table, tile)
            first += size


class _Pass(NamedTuple):
    x: Array
    fixed: Array
    pulled: Array  # the fixed rows, as the gradient adds them up
    outer: Array  # packed; empty if only the loss is wanted
    of_features: Array
    rank: int
    lanes_are_features: bool
    lanes_are_stored: bool
    with_value: bool


class _Sums(NamedTuple):
    """Each has a part for each slab."""

    losses: Array
    gradients: Array
    hessians: Array


class _Scratch(NamedTuple):
    """Each array has a part for each worker, and all but `tiles` and `words` one for each panel."""

    points: Array
    gradients: Array
    hessians: Array
    tiles: Array
    words: Array


@routine
def _add_task(
    task: int, loss: Any, source: Any, job: _Pass, out: _Sums, scratch: _Scratch, worker: int
) -> None:
    points, gradients, hessians = (
        scratch.points[worker],
        scratch.gradients[worker],
        scratch.hessians[worker],
    )
    tiles, width, slabs, rank = scratch.tiles[worker], points.shape[2], len(out.losses), job.rank
    slab, top = task % slabs, task // slabs * _PANELS * width
    rows, steps = min(_PANELS * width, len(job.x) - top), -(-len(job.fixed) // DEPTH)
    packed = rank * (rank + 1) // 2 if len(job.outer) else 0
    for row in range(rows):
        for k in range(rank):
            put(points[row // width], k, row % width, item(job.x, top + row, k))
    for step in range(steps * slab // slabs, steps * (slab + 1) // slabs):
        inner, depth = step * DEPTH, min(DEPTH, len(job.fixed) - step * DEPTH)
        for panel in range(-(-rows // width)):
            first, count = top + panel * width, min(width, rows - panel * width)
            tile = Tile(
                first,
                count,
                inner,
                depth,
                rank,
                job.lanes_are_features,
                job.lanes_are_stored,
                job.with_value,
            )
            predict_tile(tiles[CURVATURES], points[panel], job.fixed, tile)
            fill_terms(loss, source, job.of_features, tile, tiles, scratch.words[worker])
            values = tiles[VALUES]
            for lane in range(count if job.with_value else 0):
                put(
                    out.losses,
                    slab,
                    first + lane,
                    item(out.losses, slab, first + lane) + item(values, 0, lane),
                )
            if packed:
                _add_products(gradients[panel], rank, tiles[SLOPES], job.pulled, tile)
                _add_products(hessians[panel], packed, tiles[CURVATURES], job.outer, tile)
    for panel in range(-(-rows // width) if packed else 0):
        first, count = top + panel * width, min(width, rows - panel * width)
        _move_out(out.gradients[slab], first, count, gradients[panel])
        _move_out(out.hessians[slab], first, count, hessians[panel])


@routine
def _move_out(out: Array, first: int, count: int, sums: Array) -> None:
    """Transpose a panel's sums into their rows, and clear them for the next task."""
    for lane in range(count):
        for k in range(len(sums)):
            put(out, first + lane, k, item(sums, k, lane))
    for k in range(len(sums)):
        for lane in range(0, sums.shape[1], sums.shape[1] * STEP_LINES // PANEL_LINES):
            store(sums, k, lane, zero(sums, STEP))


@routine
def _add_tasks(
    worker: int, work: Work, loss: Any, source: Any, job: _Pass, out: _Sums, scratch: _Scratch
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for task in range(start, stop):
            _add_task(task, loss, source, job, out, scratch, worker)


@kernel
@njit(parallel=True, **OPTIONS)
def _add(work: Work, loss: Any, source: Any, job: _Pass, out: _Sums, scratch: _Scratch) -> None:
    for worker in prange(work.workers):
        _add_tasks(np.int64(worker), work, loss, source, job, out, scratch)


def derivatives(
    loss: Any,
    source: Source | Codes,
    weights: Array,
    x: Array,
    fixed: Array,
    rank: int,
    *,
    by_column: bool,
    wanted: Wanted = Wanted.ALL,
    copies: Array | None = None,
) -> Quadratic:
    """`weights` has one for each feature, and `source.blank` must be NaN.

    `copies` weigh each fixed row in the derivatives.
    """
    dtype, stored_by_row = x.dtype, isinstance(source, Codes) or source.per_row
    width, packed = PANEL_LINES * 64 // dtype.itemsize, rank * (rank + 1) // 2
    of_features = zeros((3, max(len(x), len(fixed)) + width), dtype)
    of_features[0, : len(weights)] = source.scale < 0 if isinstance(loss, Genotypes) else weights
    of_features[1] = 1 - of_features[0]
    dispersions = getattr(loss, "dispersions", ())
    of_features[OF_SAMPLES, : len(dispersions)] = dispersions
    rows = len(x) if Wanted.GRADIENT in wanted else 0
    outer = second_moments(fixed, fixed[:0], rank) if rows else fixed[:0]
    pulled = fixed
    if copies is not None:
        pulled = pad(fixed * copies[:, None], dtype)
        outer *= copies[: len(outer), None]
    job = _Pass(
        x,
        fixed,
        pulled,
        outer,
        of_features,
        rank,
        not by_column,
        by_column == stored_by_row,
        Wanted.LOSS in wanted,
    )
    strips = -(-len(x) // (_PANELS * width))
    # Few rows are too few tasks to share out, so their long sums are cut into slabs.
    slabs = max(1, min(_TASKS // strips, len(fixed) // (16 * DEPTH)))
    out = _Sums(
        np.zeros((slabs, len(x))),
        zeros((slabs, rows, x.shape[1]), dtype),
        zeros((slabs, rows, packed_width(rank)), dtype),
    )
    work = split(strips * slabs, len(x) * len(fixed) * (packed + 30) // (4 * strips * slabs))
    scratch = _Scratch(
        zeros((work.workers, _PANELS, rank, width), dtype),
        zeros((work.workers, _PANELS, rank, width), dtype),
        zeros((work.workers, _PANELS, packed, width), dtype),
        zeros((work.workers, 4, DEPTH, width), dtype),
        zeros((work.workers, DEPTH // 16, width), np.uint32),
    )
    scratch.points[:] = 0.5  # Lanes beyond the last row must not make slow, denormal numbers.
    _add(work, loss, source, job, out, scratch)
    for part in out:
        for slab in range(1, slabs):
            part[0] += part[slab]
    losses, gradients, hessians = (part[0] for part in out)
    descents = np.negative(gradients, out=gradients)
    return Quadratic(losses, hessians, descents, *no_lines(dtype), 1.0, fixed[:0], rank)
