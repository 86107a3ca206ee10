"""A Newton step within bounds, for rows whose inverse Hessian is known along shared axes.

The inverse is a small block on the leading axes, and diagonal on the others. Each bound that the
step would cross pushes back, and those few forces are a small QP: the dual of the row's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, Array, Region, padded_width, zeros
from bssmf_kernels.qp import Effort, Program, Q, X, minimise
from bssmf_kernels.rows import (
    ONE,
    add_row,
    broadcast_index,
    claim,
    clear,
    copy_row,
    dots,
    unpack_row,
)
from bssmf_kernels.runtime.access import at, corner, item, load, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, head
from bssmf_kernels.runtime.threads import Work, split

_ROUNDS = 8  # in which further bounds may join
# The rows of `notes`. The first two run along the axes, the next three along the coordinates, and
# the rest along the bounds that have joined.
_FREE_STEP, _STEP, _FREE_END, _END, _JOINED, _WHICH, _SIDE, _FORCE = range(8)


class Inverses(NamedTuple):
    """Row j has the inverse Hessian axes · (blocks[j] + diag(diagonals[j])) · axesᵀ."""

    axes: Array  # rank × as many, padded
    blocks: Array  # packed
    diagonals: Array
    size: int  # of a block


@routine
def _apply(
    out: Array, place: int, source: Array, other: int, block: Array, inverses: Inverses, row: int
) -> None:
    for lane in range(0, out.shape[1], LANES):
        part = load(source, other, lane, ONE) * load(inverses.diagonals, row, lane, ONE)
        for k in range(inverses.size if lane < inverses.size else 0):
            part = fma(item(source, other, k), load(block, k, lane, ONE), part)
        store(out, place, lane, part)


@inlined
def _arrive(notes: Array, x: Array, row: int, axes: Array) -> None:
    dots(notes, _END, axes, len(axes), notes, _STEP)
    add_row(notes, _END, 1.0, x, row)


@routine
def _join(
    notes: Array, count: int, k: int, side: float, scratch: Array, inverses: Inverses, row: int
) -> None:
    """Note how the row yields to a force on coordinate k, and how that moves the joined ones."""
    block, yields, couplings = scratch[1], scratch[2], scratch[3]
    put(notes, _JOINED, k, 1.0)
    put(notes, _WHICH, count, k)
    put(notes, _SIDE, count, side)
    _apply(yields, count, inverses.axes, k, block, inverses, row)
    dots(couplings, count, yields, count + 1, inverses.axes, k)
    for j in range(count + 1):
        coupling = side * item(notes, _SIDE, j) * item(couplings, count, j)
        put(couplings, count, j, coupling)
        put(couplings, j, count, coupling)


@routine
def _push_back(
    notes: Array, count: int, couplings: Array, room: Array, bounds: tuple[Any, Any], effort: Effort
) -> None:
    """Find the least forces that keep the joined coordinates within their bounds."""
    width, kind = -(-count // LANES) * LANES, np.finfo(notes.dtype)
    P, face = corner(room[0], width, width), corner(room[1], width, width)
    state = corner(room[2], LANES, width)
    clear(state)
    for i in range(count):
        for lane in range(0, width, LANES):
            store(P, i, lane, head(load(couplings, i, lane, ONE), count - lane, 0.0))
        side, end = item(notes, _SIDE, i), item(notes, _FREE_END, int(item(notes, _WHICH, i)))
        put(state, Q, i, bounds[0] - end if side > 0 else end - bounds[1])
        put(state, X, i, item(notes, _FORCE, i))
    least, most = notes.dtype.type(0), notes.dtype.type(np.inf)
    program = Program(count, False, least, most, np.float64(kind.tiny), np.float64(kind.eps))
    minimise(P, state, face, program, effort)
    for i in range(count):
        put(notes, _FORCE, i, item(state, X, i))


@routine
def _step_rows(
    work: Work,
    inverses: Inverses,
    descents: Array,
    region: Region,
    effort: Effort,
    x: Array,
    scratch: Array,
) -> None:
    slack = math.sqrt(effort.tolerance)
    axes, rank, notes = inverses.axes, len(inverses.axes), scratch[0, :LANES]
    block, yields, couplings = scratch[1], scratch[2], scratch[3]
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            place = broadcast_index(region.lower, row)
            lower, upper = at(region.lower, place), at(region.upper, place)
            clear(notes)
            unpack_row(block, inverses.blocks, row, inverses.size)
            _apply(notes, _FREE_STEP, descents, row, block, inverses, row)
            copy_row(notes, _STEP, notes, _FREE_STEP)
            _arrive(notes, x, row, axes)
            copy_row(notes, _FREE_END, notes, _END)
            count: Any = 0
            furthest = 0.0
            for _ in range(_ROUNDS):
                beyond = 0.0
                for k in range(rank):
                    end = item(notes, _END, k)
                    beyond = (
                        max(beyond, lower - end, end - upper)
                        if item(notes, _JOINED, k) == 0
                        else beyond
                    )
                furthest = max(furthest, beyond)
                if beyond <= slack * furthest:
                    break
                for k in range(rank):
                    end = item(notes, _END, k)
                    if not lower <= end <= upper and item(notes, _JOINED, k) == 0:
                        _join(notes, count, k, 1.0 if end < lower else -1.0, scratch, inverses, row)
                        count += 1
                _push_back(notes, count, couplings, scratch[4:], (lower, upper), effort)
                copy_row(notes, _STEP, notes, _FREE_STEP)
                for j in range(count):
                    force = item(notes, _FORCE, j) * item(notes, _SIDE, j)
                    if force != 0:
                        add_row(notes, _STEP, force, yields, j)
                _arrive(notes, x, row, axes)
            for k in range(rank):
                put(x, row, k, min(max(item(notes, _END, k), lower), upper))
            for j in range(count):  # What pushes back is exactly on its bound.
                if item(notes, _FORCE, j) > 0:
                    bound = lower if item(notes, _SIDE, j) > 0 else upper
                    put(x, row, int(item(notes, _WHICH, j)), bound)


@kernel
@njit(parallel=True, **OPTIONS)
def _step(
    work: Work,
    inverses: Inverses,
    descents: Array,
    region: Region,
    effort: Effort,
    x: Array,
    scratch: Array,
) -> None:
    for worker in prange(work.workers):
        _step_rows(work, inverses, descents, region, effort, x, scratch[worker])


def dual_step(
    inverses: Inverses, descents: Array, region: Region, x: Array, effort: Effort
) -> None:
    """Move each row of x, in place. `descents` are minus the gradients along the axes.

    Only the region's bounds are used. On the simplex the axes must keep the sum.
    """
    width = padded_width(len(inverses.axes))
    work = split(len(x), 30 * width**2)
    _step(
        work, inverses, descents, region, effort, x, zeros((work.workers, 7, width, width), x.dtype)
    )
