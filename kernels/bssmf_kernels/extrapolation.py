"""The move of a whole factor between two iterations, in one pass."""

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, Array, Region
from bssmf_kernels.rows import ONE, broadcast_index, claim
from bssmf_kernels.runtime.access import at, load, store
from bssmf_kernels.runtime.compiler import OPTIONS, kernel, routine
from bssmf_kernels.runtime.simd import fma, head, maximum, minimum
from bssmf_kernels.runtime.threads import Work, split

_SIZES, _OLD_SIZES, _MOMENTA = range(3)  # the rows of `factors`


@routine
def _move_rows(
    worker: int, work: Work, x: Array, old: Array, factors: Array, box: Region, rank: int
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            place = broadcast_index(box.lower, row)
            for lane in range(0, x.shape[1], LANES):
                now = load(x, row, lane, ONE) * load(factors, _SIZES, lane, ONE)
                last = load(old, row, lane, ONE) * load(factors, _OLD_SIZES, lane, ONE)
                ahead = fma(now - last, load(factors, _MOMENTA, lane, ONE), now)
                ahead = minimum(maximum(ahead, at(box.lower, place)), at(box.upper, place))
                store(x, row, lane, now)
                store(old, row, lane, head(ahead, rank - lane, 0.0))


@kernel
@njit(parallel=True, **OPTIONS)
def _move(work: Work, x: Array, old: Array, factors: Array, box: Region, rank: int) -> None:
    for worker in prange(work.workers):
        _move_rows(np.int64(worker), work, x, old, factors, box, rank)


def extrapolate(x: Array, old: Array, factors: Array, box: Region, rank: int) -> None:
    """Rescale the columns of x and of `old`, and overwrite `old` with a point beyond x, in the box.

    `factors` has three padded rows: the scales of x, those of `old`, and each column's momentum.
    """
    work = split(len(x), 24 * x.shape[1])
    _move(work, x, old, np.asarray(factors, x.dtype), box, rank)
