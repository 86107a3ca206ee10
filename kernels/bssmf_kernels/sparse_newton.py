"""The loss, gradient and Hessian of every row of a factor, over a list of entries.

The Hessian is that of a least-squares problem whose weights are the loss's curvatures.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels import losses
from bssmf_kernels.layout import (
    LANES,
    Array,
    Derivatives,
    Lines,
    Quadratic,
    Wanted,
    packed_width,
    span,
    zeros,
)
from bssmf_kernels.normal import CACHED_NUMBERS, add_lower_triangle
from bssmf_kernels.rows import ONE, claim, entries_of, pack_row
from bssmf_kernels.runtime.access import (
    add_gathered,
    at,
    chunk_at,
    gathered_dots,
    item,
    load,
    put,
    store,
)
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, head, total, zero
from bssmf_kernels.runtime.threads import Work, split

_X, _WEIGHT, _SLOPE, _CURVATURE = range(4)  # the rows of `terms`


class _Pass(NamedTuple):
    x: Array
    fixed: Array
    of_features: Array  # weights; empty if all are 1
    rank: int
    by_column: bool
    with_value: bool


@inlined
def _copy_run(
    lines: Lines, job: _Pass, row: int, run: tuple[int, int], indices: Array, terms: Array
) -> None:
    """Copy a run of entries, and fill its last vector with entries of no weight."""
    start, count = run[0], run[1] - run[0]
    for first in range(0, count, LANES):
        if start + first + LANES <= len(lines.indices):
            store(indices, 0, first, chunk_at(lines.indices, start + first))
            store(terms, _X, first, chunk_at(lines.values, start + first))
            weight = (
                chunk_at(lines.weights, start + first)
                if len(lines.weights)
                else zero(terms, ONE) + 1.0
            )
        else:
            for place in range(first, first + LANES):
                entry = min(start + place, len(lines.indices) - 1)
                put(indices, 0, place, at(lines.indices, entry))
                put(terms, _X, place, at(lines.values, entry))
                put(terms, _WEIGHT, place, at(lines.weights, entry) if len(lines.weights) else 1.0)
            weight = load(terms, _WEIGHT, first, ONE)
        store(terms, _WEIGHT, first, head(weight, count - first, 0.0))
    for place in range(count if len(job.of_features) else 0):
        feature = item(indices, 0, place) if job.by_column else row
        put(terms, _WEIGHT, place, item(terms, _WEIGHT, place) * at(job.of_features, feature))


@routine
def _add_row(
    row: int,
    loss: Any,
    lines: Lines,
    job: _Pass,
    out: Derivatives,
    scratch: tuple[Array, ...],
    width: Array,
) -> None:
    indices, terms, P = scratch
    point, gradient, listed = load(job.x, row, 0, width), zero(terms, width), indices[0]
    weighted = Quadratic(
        out.losses,
        P,
        P,
        lines.pointer,
        listed,
        lines.values,
        terms[_CURVATURE],
        1.0,
        job.fixed,
        job.rank,
    )
    start, stop = entries_of(lines.pointer, row)
    for k in range(len(P) if len(out.hessians) else 0):
        store(P, k, 0, gradient)
    for begin in range(start, stop, len(listed)):
        count = min(len(listed), stop - begin)
        _copy_run(lines, job, row, (begin, begin + count), indices, terms)
        # Three short loops, so that the latencies of several vectors overlap in each.
        for first in range(0, count, LANES):
            store(terms, _SLOPE, first, gathered_dots(job.fixed, listed, first, point))
        summed = zero(terms, ONE)
        for first in range(0, count, LANES):
            x, y = load(terms, _X, first, ONE), load(terms, _SLOPE, first, ONE)
            weight = load(terms, _WEIGHT, first, ONE)
            slope, curvature = losses.derivatives(loss, x, y)
            store(terms, _SLOPE, first, slope * weight)
            store(terms, _CURVATURE, first, curvature * weight)
            if job.with_value:
                summed = fma(losses.value(loss, x, y), weight, summed)
        out.losses[row] += total(summed)
        if len(out.gradients):
            for first in range(0, count, LANES):
                slopes = terms[_SLOPE:, first:]
                gradient = add_gathered(job.fixed, listed, first, slopes, 0, gradient)
        if len(out.hessians):
            add_lower_triangle(P, weighted, (0, count))
    if len(out.gradients):
        store(out.gradients, row, 0, gradient)
    if len(out.hessians):
        pack_row(out.hessians, row, P, job.rank)


@routine
def _add_rows(
    worker: int,
    work: Work,
    loss: Any,
    lines: Lines,
    job: _Pass,
    out: Derivatives,
    indices: Array,
    terms: Array,
    matrices: Array,
    width: Array,
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            _add_row(
                row,
                loss,
                lines,
                job,
                out,
                (indices[worker], terms[worker], matrices[worker]),
                width,
            )


@kernel
@njit(parallel=True, **OPTIONS)
def _add(
    work: Work,
    loss: Any,
    lines: Lines,
    job: _Pass,
    out: Derivatives,
    indices: Array,
    terms: Array,
    matrices: Array,
    width: Array,
) -> None:
    for worker in prange(work.workers):
        _add_rows(worker, work, loss, lines, job, out, indices, terms, matrices, width)


def derivatives(
    loss: Any,
    lines: Lines,
    weights: Array,
    x: Array,
    fixed: Array,
    rank: int,
    *,
    by_column: bool,
    wanted: Wanted = Wanted.ALL,
) -> Derivatives:
    """`weights` has one for each feature, beside those of the entries. See `Derivatives`."""
    (rows, width), dtype = x.shape, x.dtype
    of_features = weights[: 0 if (weights == 1).all() else None].astype(dtype)
    job = _Pass(x, fixed, of_features, rank, by_column, Wanted.LOSS in wanted)
    kept = rows if Wanted.GRADIENT in wanted else 0
    hessians = zeros((rows if Wanted.HESSIAN in wanted else 0, packed_width(rank)), dtype)
    out = Derivatives(np.zeros(rows), zeros((kept, width), dtype), hessians)
    work = split(rows, 8 * width**2, lines.pointer, width * (rank // 2 + 12))
    run = max(CACHED_NUMBERS // width // 16, 2) * 16
    indices, terms = zeros((work.workers, 1, run), np.int32), zeros((work.workers, 4, run), dtype)
    matrices = zeros((work.workers, width, width), dtype)
    _add(work, loss, lines, job, out, indices, terms, matrices, span(width // LANES))
    return out
