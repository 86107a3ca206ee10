"""A Newton step for every row of a factor, through the small QPs, under any loss.

The row's Hessian is formed in the cache, for its working set alone, and is never stored.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.descent import descend, take_row
from bssmf_kernels.layout import LANES, Array, Quadratic, Region, zeros
from bssmf_kernels.normal import (
    CACHED_NUMBERS,
    add_outer_products,
    batch_length,
    entry_cost,
    mirror,
    ridge_of,
)
from bssmf_kernels.qp import GRADIENT, HELD, Effort, Program, Q, X, minimise
from bssmf_kernels.rows import (
    ONE,
    add_row,
    broadcast_index,
    claim,
    clear,
    copy_row,
    dot_rows,
    entries_of,
    unpack_row,
)
from bssmf_kernels.runtime.access import at, corner, item, load, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, head, maximum, minimum
from bssmf_kernels.runtime.threads import Work, split
from bssmf_kernels.working_set import LUMP, SPARE, Subspace, choose, extend, restrict

LOW_RANK = 16  # Up to here, a working set saves nothing.
_MOST_CHOSEN = 0.75  # Nor does one that has more than this share of the coordinates.
_NOTHING = np.empty(0)


class _Step(NamedTuple):
    x: Array
    out: Array
    reach: float
    sizes: Array  # may be empty
    losses: Array  # at `out`. Empty if the problem is posed in the step from x, and not in x.


class _Scratch(NamedTuple):
    """Each has a part for each worker."""

    squares: Array
    states: Array
    batches: Array
    indices: Array  # the axes, and then 0, 1, 2...


@routine
def _whole_model(
    P: Array, state: Array, base: Array, near: Quadratic, number: int, row: Array
) -> None:
    for k in range(near.rank):
        copy_row(P, k, base, k)
    for k in range(HELD + 1):
        copy_row(state, k, row, k)
    start, stop = entries_of(near.pointer, number)
    for first in range(start, stop, batch_length(len(P))):
        run = first, min(first + batch_length(len(P)), stop)
        add_outer_products(P, near.rank, near.fixed, near.indices, near.weights, near.sign, run)


@routine
def _restricted_model(
    P: Array,
    state: Array,
    base: Array,
    near: Quadratic,
    number: int,
    row: Array,
    space: Subspace,
    room: Array,
    numbers: Array,
) -> None:
    """`numbers` are 0, 1, 2 and so on."""
    batch, one = corner(room, batch_length(len(P)), len(P)), np.int64(1)
    clear(P)
    if len(near.matrix):
        restrict(P, base, space.axes, space.chosen, space, row)
        if space.size > space.chosen:
            clear(row[SPARE : SPARE + 1])
            for k in range(near.rank):
                add_row(row, SPARE, item(row, LUMP, k), base, k)
            restrict(batch, row, numbers[SPARE:], one, space, row)
            copy_row(P, space.chosen, batch, 0)
    restrict(batch, row, numbers, one + X, space, row)
    copy_row(state, Q, batch, Q)
    copy_row(state, X, batch, X)
    if space.size > space.chosen:
        put(state, X, space.chosen, space.lump)
    start, stop = entries_of(near.pointer, number)
    for first in range(start, stop, len(batch)):
        count = min(len(batch), stop - first)
        restrict(batch, near.fixed, near.indices[first:], count, space, row)
        add_outer_products(
            P, space.size, batch, numbers, near.weights[first:], near.sign, (0 * one, count)
        )


@inlined
def _aim(P: Array, state: Array, size: int, reach: float) -> float:
    """The points within reach are x + reach (z - x), for z in the region. Pose the QP in z.

    Return xᵀPx.
    """
    curved = 0.0
    for k in range(size):
        add_row(state, GRADIENT, item(state, X, k), P, k)
    for k in range(size):
        curved += item(state, GRADIENT, k) * item(state, X, k)
        put(state, Q, k, item(state, Q, k) / reach + item(state, GRADIENT, k))
    return curved


@routine
def _step_rows(
    worker: int,
    work: Work,
    near: Quadratic,
    region: Region,
    step: _Step,
    effort: Effort,
    scratch: _Scratch,
) -> None:
    squares, states, x = scratch.squares[worker], scratch.states[worker], step.x
    base, row, axes, rank = squares[0], states[0], scratch.indices[worker, 0], near.rank
    room, numbers = scratch.batches[worker], scratch.indices[worker, 1]
    eps, floor = np.float64(np.finfo(x.dtype).eps), np.float64(np.finfo(x.dtype).tiny)
    if len(near.matrix) == 1:
        unpack_row(base, near.matrix, 0, rank)
    for _ in range(work.runs):
        start, stop = claim(work)
        for number in range(start, stop):
            take_row(row, base, near, x, number)
            squared = len(step.losses) > 0
            loss = descend(row, base, near, number, room, squared) if squared else 0.0
            for k in range(rank if len(region.held) else 0):
                put(row, HELD, k, item(region.held, broadcast_index(region.held, number), k))
            place = broadcast_index(region.lower, number)
            lower, upper = at(region.lower, place), at(region.upper, place)
            space = Subspace(axes, rank, 0.0, rank)
            if effort.negligible and rank > LOW_RANK:
                program = Program(rank, region.simplex, lower, upper, floor, eps)
                space = choose(row, axes, program, effort.negligible)
            whole = not 0 < space.size <= _MOST_CHOSEN * rank
            size = rank if whole else space.size
            width = -(-size // LANES) * LANES
            P, face = corner(squares[1], width, width), corner(squares[2], width, width)
            state = corner(states[1], LANES, width)
            clear(state)
            if whole:
                _whole_model(P, state, base, near, number, row)
            else:
                _restricted_model(P, state, base, near, number, row, space, room, numbers)
            if len(near.pointer):
                mirror(P, size)
            for axis in range(size if near.sign < 0 else 0):
                k = axis if whole else at(axes, max(min(axis, space.chosen - 1), 0))
                put(P, axis, axis, item(P, axis, axis) + ridge_of(near) * item(base, k, k))
            curved = _aim(P, state, size, step.reach)
            if len(step.sizes):
                step.sizes[number] = curved
            loss -= 0.5 * curved - dot_rows(state, X, state, Q)
            program = Program(size, region.simplex, lower, upper, floor, eps)
            loss += minimise(P, state, face, program, effort)
            if len(step.losses):
                step.losses[number] = loss
            if whole:
                copy_row(row, SPARE, state, X)
            else:
                extend(row, state, space)
            for lane in range(0, x.shape[1], LANES):
                new = load(row, SPARE, lane, ONE)
                new = fma(step.reach - 1, new - load(row, X, lane, ONE), new)
                new = head(minimum(maximum(new, lower), upper), rank - lane, 0.0)
                store(step.out, number, lane, new)


@kernel
@njit(parallel=True, **OPTIONS)
def _step(
    work: Work, near: Quadratic, region: Region, step: _Step, effort: Effort, scratch: _Scratch
) -> None:
    for worker in prange(work.workers):
        _step_rows(np.int64(worker), work, near, region, step, effort, scratch)


def _take(near: Quadratic, region: Region, step: _Step, effort: Effort) -> None:
    (rows, width), dtype = step.x.shape, step.x.dtype
    work = split(rows, 8 * width * (width + 30), near.pointer, entry_cost(near))
    longest = max(CACHED_NUMBERS, 32 * width)
    scratch = _Scratch(
        zeros((work.workers, 3, width, width), dtype),
        zeros((work.workers, 2, LANES, width), dtype),
        zeros((work.workers, 1, longest), dtype),
        np.tile(np.arange(longest // LANES + width, dtype=np.int32), (work.workers, 2, 1)),
    )
    _step(work, near, region, step, effort, scratch)


def newton_step(
    near: Quadratic, region: Region, x: Array, reach: float, effort: Effort, sizes: Array = _NOTHING
) -> Array:
    """Return where each row's model is lowest, within `reach` of the way to any bound.

    `near` is the loss as a function of the step from x, and the result takes the place of its
    linear term. Each row's curvature along itself goes to `sizes`, unless that is empty.
    """
    _take(near, region, _Step(x, near.linear, reach, sizes, _NOTHING), effort)
    return near.linear


def improve(problem: Quadratic, region: Region, x: Array, effort: Effort) -> Array:
    """Take the whole step on least-squares problems, in place, and return the rows' losses."""
    losses = np.empty(len(x))
    _take(problem, region, _Step(x, x, 1.0, _NOTHING, losses), effort)
    return losses
