"""Covariances and second moments of the rows of a factor, as packed matrices."""

import numpy as np
from numba import njit, prange

from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import (
    LANES,
    Array,
    Quadratic,
    no_lines,
    pack,
    packed_width,
    pad,
    padded_width,
    zeros,
)
from bssmf_kernels.rows import ONE, broadcast_index, claim, copy_row
from bssmf_kernels.runtime.access import item, load, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, zero
from bssmf_kernels.runtime.threads import Work, split

# Inversion works on `LANES` matrices at once, one in each lane: row p of a batch holds entry p of
# them all. No step then depends on the rank being a multiple of anything.


@inlined
def _place(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@routine
def _subtract_outer(batch: Array, column: Array, divisor: int, rank: int) -> None:
    """batch -= column columnᵀ / column[divisor]."""
    factor, place = -1.0 / load(column, divisor, 0, ONE), 0
    for i in range(rank):
        scaled = load(column, i, 0, ONE) * factor
        for j in range(i + 1):
            store(batch, place, 0, fma(scaled, load(column, j, 0, ONE), load(batch, place, 0, ONE)))
            place += 1


@routine
def _invert_batch(batch: Array, column: Array, pivots: Array, rank: int, in_plane: bool) -> None:
    """Replace each matrix by minus its inverse, with the sweep operator."""
    trace = zero(batch, ONE)
    for k in range(rank):  # Rounding must not leave a matrix of few entries indefinite.
        entry = load(batch, _place(k, k), 0, ONE)
        store(batch, _place(k, k), 0, entry * (1 + 64 * np.finfo(batch.dtype).eps))
        trace = trace + entry
    # Adding a constant changes nothing within the plane, and makes the matrix invertible.
    for place in range(rank * (rank + 1) // 2 if in_plane else 0):
        store(batch, place, 0, fma(trace, 1 / (rank * rank), load(batch, place, 0, ONE)))
    for k in range(rank):
        for i in range(rank):
            store(column, i, 0, load(batch, _place(i, k), 0, ONE))
        _subtract_outer(batch, column, k, rank)
        store(pivots, k, 0, load(column, k, 0, ONE))
        inverse = 1.0 / load(column, k, 0, ONE)
        for i in range(rank):
            store(batch, _place(i, k), 0, load(column, i, 0, ONE) * inverse)
        store(batch, _place(k, k), 0, inverse * -1.0)
    store(pivots, rank, 0, zero(batch, ONE) + 1.0)
    if in_plane:  # Condition on the sum.
        whole = zero(batch, ONE)
        for i in range(rank):
            summed = zero(batch, ONE)
            for j in range(rank):
                summed = summed + load(batch, _place(i, j), 0, ONE)
            store(column, i, 0, summed)
            whole = whole + summed
        store(column, rank, 0, whole)
        _subtract_outer(batch, column, rank, rank)
        store(pivots, rank, 0, whole * (-1 / rank))


@routine
def _invert_rows(
    first: int,
    matrices: Array,
    in_plane: bool,
    scale: float,
    out: Array,
    pivots: Array,
    own_scratch: Array,
) -> None:
    rank, count = pivots.shape[1] - 1, min(LANES, len(matrices) - first)
    size = rank * (rank + 1) // 2
    batch, column, found = (
        own_scratch[:size],
        own_scratch[size : size + rank + 1],
        own_scratch[size + rank + 1 :],
    )
    for lane in range(LANES):
        for place in range(size):
            put(batch, place, lane, item(matrices, first + min(lane, count - 1), place))
    _invert_batch(batch, column, found, rank, in_plane)
    for lane in range(count):
        for place in range(size):
            put(out, first + lane, place, -scale * item(batch, place, lane))
        for k in range(rank + 1):
            put(pivots, first + lane, k, item(found, k, lane))


@routine
def _invert_batches(
    worker: int,
    work: Work,
    matrices: Array,
    in_plane: bool,
    scale: float,
    out: Array,
    pivots: Array,
    scratch: Array,
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for batch in range(start, stop):
            _invert_rows(batch * LANES, matrices, in_plane, scale, out, pivots, scratch[worker])


@kernel
@njit(parallel=True, **OPTIONS)
def _invert(
    work: Work,
    matrices: Array,
    in_plane: bool,
    scale: float,
    out: Array,
    pivots: Array,
    scratch: Array,
) -> None:
    for worker in prange(work.workers):
        _invert_batches(np.int64(worker), work, matrices, in_plane, scale, out, pivots, scratch)


def invert(matrices: Array, rank: int, scale: float, *, in_plane: bool) -> float:
    """Replace each matrix by `scale` times its inverse, and return their mean log-determinant.

    `in_plane` inverts within the plane Σx = 0, giving B (BᵀPB)⁻¹ Bᵀ for a basis B of that plane.
    """
    work = split(padded_width(len(matrices)) // LANES, 8 * rank**2 * (rank + 8))
    pivots = np.empty((len(matrices), rank + 1), matrices.dtype)
    scratch = zeros((work.workers, packed_width(rank) + 2 * rank + 2, LANES), matrices.dtype)
    if in_plane and rank == 1:
        matrices[:] = 0
        return 0.0
    _invert(work, matrices, in_plane, scale, matrices, pivots, scratch)
    logs = np.log(np.abs(pivots)).sum(dtype=np.float64) / len(matrices)
    return float((rank - in_plane) * np.log(scale) - logs)


@routine
def _moment_rows(
    worker: int, work: Work, x: Array, covariances: Array, rank: int, out: Array
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            if len(covariances):
                copy_row(out, row, covariances, broadcast_index(covariances, row))
            place = 0
            for i in range(rank):
                for j in range(i + 1):
                    put(out, row, place, item(out, row, place) + item(x, row, i) * item(x, row, j))
                    place += 1


@kernel
@njit(parallel=True, **OPTIONS)
def _moments(work: Work, x: Array, covariances: Array, rank: int, out: Array) -> None:
    for worker in prange(work.workers):
        _moment_rows(np.int64(worker), work, x, covariances, rank, out)


def second_moments(x: Array, covariances: Array, rank: int) -> Array:
    """Return x xᵀ plus the covariance, if there is any, for each row."""
    out = zeros((len(x), packed_width(rank)), x.dtype)
    _moments(split(len(x), 8 * rank**2), x, covariances, rank, out)
    return out


def rehearse(dtype: str) -> None:
    """Call the kernels that a fit under the prior comes to last, the very last first."""
    x, matrices = pad(np.ones((1, 2), dtype)), pack(np.eye(2, dtype=dtype))
    losses_at(Quadratic(np.zeros(1), matrices, x, *no_lines(x.dtype), 1.0, x, 2), x)
    invert(matrices, 2, 1.0, in_plane=False)
    second_moments(x, matrices, 2)
