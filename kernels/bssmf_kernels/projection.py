"""Euclidean projection onto a box or the unit simplex."""

from typing import Any

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, Array, Region, span
from bssmf_kernels.rows import broadcast_index, claim
from bssmf_kernels.runtime.access import at, load, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import head, largest, maximum, minimum, total, where_above
from bssmf_kernels.runtime.threads import Work, split

NO_GUESS = -1.0


@inlined
def _onto_simplex(point: Any, rank: int, guess: float) -> tuple[Any, float]:
    """Find the threshold by Michelot's method: no sorting, so all of it is vector work.

    A guess near it saves rounds. The first round ends below the answer, and the others rise to it.
    """
    point = head(point, rank, -np.inf)
    # With the largest entry at 0 the threshold is in [-1, 0), however far away the point is.
    point = point - largest(point)
    threshold, count, rising = guess, 0.0, False
    while True:
        kept = total(where_above(point, threshold, 1.0))
        if kept == count or (rising and not kept < count):
            return maximum(point - threshold, 0.0), threshold
        rising = count > 0
        threshold, count = (total(where_above(point, threshold, point)) - 1.0) / kept, kept


@inlined
def projected(point: Any, region: Region, row: int, rank: int, guess: float) -> tuple[Any, float]:
    """Also return a guess for a point nearby. `NO_GUESS` is always good."""
    if region.simplex:
        return _onto_simplex(point, rank, guess)
    place = broadcast_index(region.lower, row)
    inside = minimum(maximum(point, at(region.lower, place)), at(region.upper, place))
    return head(inside, rank, 0.0), guess


@routine
def _project_rows(
    worker: int, work: Work, x: Array, region: Region, rank: int, width: Array
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            store(x, row, 0, projected(load(x, row, 0, width), region, row, rank, NO_GUESS)[0])


@kernel
@njit(parallel=True, **OPTIONS)
def _project(work: Work, x: Array, region: Region, rank: int, width: Array) -> None:
    """Project each row of `x`, which is rows × padded rank, onto the simplex or into its box.

    A row of `x` is a column of H, or a row of W.
    """
    for worker in prange(work.workers):
        _project_rows(np.int64(worker), work, x, region, rank, width)


def project(x: Array, region: Region, rank: int) -> None:
    """Move each row of `x` to the nearest point of its region."""
    _project(split(len(x), 20 * x.shape[1]), x, region, rank, span(x.shape[1] // LANES))
