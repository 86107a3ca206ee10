"""Which coordinates each row needs: its small program, with a price for each one that is used."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, Array, Quadratic, zeros
from bssmf_kernels.qp import Effort, Program, Q, X, minimise
from bssmf_kernels.rows import (
    add_row,
    broadcast_index,
    claim,
    clear,
    copy_row,
    dot_rows,
    unpack_row,
)
from bssmf_kernels.runtime.access import corner
from bssmf_kernels.runtime.compiler import OPTIONS, kernel, routine
from bssmf_kernels.runtime.threads import Work, split

_L0_PENALTIES, _ALLOWED, _STALE, _PLACES = range(2, 6)  # the rows of a row's state, beside Q and X
_MOST_SWAPPED = 12  # coordinates in use


class _Job(NamedTuple):
    x: Array
    allowed: Array
    l0_penalties: Array
    simplex: bool


@routine
def _total(P: Array, row: Array, room: Array, job: _Job, move: tuple[int, int], keep: bool) -> Any:
    """Return the lowest objective, with its penalties, once a coordinate has left and one entered.

    Either may be -1. Nothing else enters, though others may fall to 0.
    """
    size: Any = 0
    mass = 0.0
    for k in range(job.x.shape[1]):
        if (row[X, k] > 0 and k != move[0]) or k == move[1]:
            row[_PLACES, size] = k
            size, mass = size + 1, mass + row[X, k]
    if size == 0:
        return np.inf
    width = -(-size // LANES) * LANES
    small, face = corner(room[0], width, width), corner(room[1], width, width)
    state = corner(room[2], LANES, width)
    clear(small)
    clear(state)
    for i in range(size):
        k = int(row[_PLACES, i])
        state[Q, i], state[X, i] = (
            row[Q, k],
            row[X, k] / mass if job.simplex and mass else row[X, k],
        )
        for j in range(size):
            small[i, j] = P[k, int(row[_PLACES, j])]
    eps, floor = np.float64(np.finfo(P.dtype).eps), np.float64(np.finfo(P.dtype).tiny)
    program = Program(size, job.simplex, 0.0, np.inf, floor, eps)
    total = minimise(small, state, face, program, Effort(20, 1, 1e-4, 0.0))
    if keep:
        clear(row[X : X + 1])
    for i in range(size):
        total += row[_L0_PENALTIES, int(row[_PLACES, i])] * (state[X, i] > 0)
        if keep:
            row[X, int(row[_PLACES, i])] = state[X, i]
    return total


@routine
def _drop_the_cheap(P: Array, row: Array, room: Array, job: _Job, rank: int) -> Any:
    """Dropping one makes the others dearer, so only the cheapest needs a new look each time."""
    none: Any = -1
    keep = np.bool_(True)
    total = _total(P, row, room, job, (none, none), keep)
    for k in range(rank):
        row[_STALE, k] = -np.inf
    for _ in range(rank * rank + rank):
        first, lowest, second = none, np.inf, np.inf
        for k in range(rank):
            if row[X, k] > 0 and row[_STALE, k] < lowest:
                first, lowest, second = k, row[_STALE, k], lowest
            elif row[X, k] > 0:
                second = min(second, row[_STALE, k])
        if not lowest < 0:
            break
        row[_STALE, first] = _total(P, row, room, job, (first, none), not keep) - total
        if row[_STALE, first] < 0 and row[_STALE, first] <= second:
            total = _total(P, row, room, job, (first, none), keep)
    return total


@routine
def _improve(P: Array, row: Array, room: Array, job: _Job, rank: int, total: float) -> None:
    """Make the best drop, addition or swap, for as long as one pays."""
    none: Any = -1
    keep = np.bool_(True)
    for _ in range(4 * rank):
        best, lowest, used = (none, none), total - 1e-7 * abs(total) ** 0.5, 0
        for k in range(rank):
            used += row[X, k] > 0
        for leaving in range(none, rank):
            if leaving >= 0 and row[X, leaving] == 0:
                continue
            for entering in range(none, rank if leaving < 0 or used <= _MOST_SWAPPED else 0):
                if entering >= 0 and not (row[_ALLOWED, entering] and row[X, entering] == 0):
                    continue
                pull = row[Q, max(entering, 0)] - dot_rows(row, X, P, max(entering, 0))
                if entering >= 0 and not job.simplex and pull <= 0:
                    continue
                found = _total(P, row, room, job, (leaving, entering), not keep)
                if found < lowest:
                    best, lowest = (leaving, entering), found
        if best[0] == best[1]:
            break
        total = _total(P, row, room, job, best, keep)


@routine
def _choose_rows(work: Work, near: Quadratic, job: _Job, room: Array) -> None:
    P, row = room[3], room[4]
    for _ in range(work.runs):
        start, stop = claim(work)
        for number in range(start, stop):
            unpack_row(P, near.matrix, broadcast_index(near.matrix, number), near.rank)
            copy_row(row, X, job.x, number)
            copy_row(row, Q, near.linear, number)
            copy_row(row, _L0_PENALTIES, job.l0_penalties, number)
            copy_row(row, _ALLOWED, job.allowed, number)
            for k in range(near.rank):
                add_row(row, Q, row[X, k], P, k)
            for k in range(near.rank):
                row[X, k] *= row[_ALLOWED, k]
            total = _drop_the_cheap(P, row, room, job, near.rank)
            if total < np.inf:
                _improve(P, row, room, job, near.rank, total)
                copy_row(job.x, number, row, X)


@kernel
@njit(parallel=True, **OPTIONS)
def _choose(work: Work, near: Quadratic, job: _Job, room: Array) -> None:
    for worker in prange(work.workers):
        _choose_rows(work, near, job, room[worker])


def choose(near: Quadratic, x: Array, allowed: Array, l0_penalties: Array, simplex: bool) -> None:
    """Move each nonnegative row to a local minimum of its model plus a penalty on what it uses.

    `near` is the loss as a function of the step from x, with its matrices formed. `allowed` is 0
    or 1, and like `l0_penalties` has the shape and type of x. A row that uses nothing allowed
    stays.
    """
    rows, width = x.shape
    work = split(rows, 2000 * width * width)
    _choose(
        work,
        near,
        _Job(x, allowed, l0_penalties, simplex),
        zeros((work.workers, 5, width, width), x.dtype),
    )
