"""The loss and gradient of every row of a factor, and each entry's curvature, over a list of them.

The Hessian is that of a least-squares problem with those curvatures as weights. It is not formed.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels import losses
from bssmf_kernels.layout import CSR, LANES, Array, Quadratic, Wanted, empty, no_lines, zeros
from bssmf_kernels.normal import CACHED_NUMBERS
from bssmf_kernels.rows import ONE, broadcast_index, claim, entries_of
from bssmf_kernels.runtime.access import at, chunk_at, item, load, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, head, total, zero
from bssmf_kernels.runtime.threads import Work, split
from bssmf_kernels.sparse import PANEL, add_panel, predict

_X, _WEIGHT, _SLOPE, _CURVATURE, _DISPERSION = range(5)  # the rows of `terms`


class _Pass(NamedTuple):
    x: Array
    fixed: Array
    of_features: Array  # weights; empty if all are 1
    of_samples: Array  # dispersions, if the loss has any
    slopes: Array  # of a linear term, for each row or for all
    by_column: bool
    with_value: bool


@inlined
def _copy_run(
    lines: CSR, job: _Pass, row: int, run: tuple[int, int], indices: Array, terms: Array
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
    for place in range(count if len(job.of_samples) else 0):
        sample = row if job.by_column else item(indices, 0, place)
        put(terms, _DISPERSION, place, at(job.of_samples, sample))


class _Found(NamedTuple):
    losses: Array
    descents: Array  # These two may be empty.
    curvatures: Array


@routine
def _add_row(row: int, loss: Any, lines: CSR, job: _Pass, out: _Found, scratch: Any) -> None:
    indices, terms = scratch
    listed, (start, stop) = indices[0], entries_of(lines.pointer, row)
    for lane in range(0, out.descents.shape[1] if len(out.descents) else 0, LANES):
        slopes = load(job.slopes, broadcast_index(job.slopes, row), lane, ONE)
        store(out.descents, row, lane, 0.0 - slopes)
    for begin in range(start, stop, len(listed)):
        count = min(len(listed), stop - begin)
        _copy_run(lines, job, row, (begin, begin + count), indices, terms)
        # Three short loops, so that the latencies of several vectors overlap in each.
        predict(terms, _SLOPE, job.fixed, listed, count, job.x, row)
        summed = zero(terms, ONE)
        for first in range(0, count, LANES):
            x, y = load(terms, _X, first, ONE), load(terms, _SLOPE, first, ONE)
            weight, a = load(terms, _WEIGHT, first, ONE), load(terms, _DISPERSION, first, ONE)
            slope, curvature = losses.derivatives(loss, x, y, a)
            store(terms, _SLOPE, first, 0.0 - slope * weight)
            store(terms, _CURVATURE, first, curvature * weight)
            if job.with_value:
                summed = fma(losses.value(loss, x, y, a), weight, summed)
        out.losses[row] += total(summed)
        pulls = CSR(lines.pointer, listed, terms[_SLOPE], terms[_SLOPE, :0])
        for left in range(0, job.x.shape[1] if len(out.descents) else 0, PANEL):
            add_panel(out.descents, row, left, pulls, (0 * count, count), job.fixed)
        for place in range(count if len(out.curvatures) else 0):
            put(out.curvatures, 0, begin + place, item(terms, _CURVATURE, place))


@routine
def _add_rows(work: Work, loss: Any, lines: CSR, job: _Pass, out: _Found, scratch: Any) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            _add_row(row, loss, lines, job, out, scratch)


@kernel
@njit(parallel=True, **OPTIONS)
def _add(
    work: Work, loss: Any, lines: CSR, job: _Pass, out: _Found, indices: Array, terms: Array
) -> None:
    for worker in prange(work.workers):
        _add_rows(work, loss, lines, job, out, (indices[worker], terms[worker]))


def derivatives(
    loss: Any,
    lines: CSR,
    weights: Array,
    x: Array,
    fixed: Array,
    rank: int,
    *,
    by_column: bool,
    wanted: Wanted = Wanted.ALL,
    slopes: Array | None = None,
    copies: Array | None = None,
) -> Quadratic:
    """`weights` has one for each feature, beside those of the entries. `slopes` · x is added.

    `copies` weigh each fixed row.
    """
    if copies is not None:
        own = lines.weights if len(lines.weights) else 1
        lines = lines._replace(weights=(copies[lines.indices] * own).astype(x.dtype, copy=False))
    (rows, width), dtype = x.shape, x.dtype
    of_features = weights[: 0 if (weights == 1).all() else None].astype(dtype)
    linear = zeros((1, width), dtype) if slopes is None else slopes.astype(dtype, copy=False)
    of_samples = np.array(getattr(loss, "dispersions", ()), dtype)
    job = _Pass(x, fixed, of_features, of_samples, linear, by_column, Wanted.LOSS in wanted)
    out = _Found(
        np.zeros(rows),
        empty((rows if Wanted.GRADIENT in wanted else 0, width), dtype),
        np.empty((int(Wanted.HESSIAN in wanted), len(lines.indices)), dtype),
    )
    work = split(rows, 16 * width, lines.pointer, 2 * width + 40)
    run = max(CACHED_NUMBERS // width // 16, 2) * 16
    indices, terms = zeros((work.workers, 1, run), np.int32), zeros((work.workers, 5, run), dtype)
    _add(work, loss, lines, job, out, indices, terms)
    if slopes is not None and job.with_value:
        out.losses[:] += np.einsum("jk,jk->j", x, np.broadcast_to(slopes, x.shape))
    listed = no_lines(dtype)
    if len(out.curvatures):
        listed = CSR(lines.pointer, lines.indices, listed.values, out.curvatures[0])
    return Quadratic(out.losses, x[:0], out.descents, *listed, 1.0, fixed, rank)
