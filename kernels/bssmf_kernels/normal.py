"""The normal equations of a row: P = Σ weight · f fᵀ and q = Σ weight · value · f."""

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, RIDGE, Array, Lines, Quadratic, packed_width, zeros
from bssmf_kernels.rows import (
    FOUR,
    ONE,
    THREE,
    TWO,
    claim,
    copy_row,
    entries_of,
    pack_row,
    unpack_row,
)
from bssmf_kernels.runtime.access import at, item, load, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import MANY_REGISTERS, fma, zero
from bssmf_kernels.runtime.threads import Work, split
from bssmf_kernels.sparse import PANEL, add_panel

_TILE_HEIGHT = 4
_TILE_WIDTH = 4 * LANES if MANY_REGISTERS else LANES
CACHED_NUMBERS = 2560  # of the fixed factor, that stay in the first cache while all tiles use them


@inlined
def _add_tile(
    P: Array,
    top: int,
    left: int,
    problem: Quadratic,
    run: tuple[int, int],
    width: Array,
    weighted: bool,
) -> None:
    """Add a run of entries to four rows of P, which stay in registers meanwhile."""
    fixed, weights = problem.fixed, problem.weights
    first = second = third = fourth = zero(P, width)
    for entry in range(run[0], run[1]):
        other = at(problem.indices, entry)
        part = load(fixed, other, left, width)
        if weighted:
            part = part * at(weights, entry)
        first = fma(item(fixed, other, top), part, first)
        second = fma(item(fixed, other, top + 1), part, second)
        third = fma(item(fixed, other, top + 2), part, third)
        fourth = fma(item(fixed, other, top + 3), part, fourth)
    store(P, top, left, fma(problem.sign, first, load(P, top, left, width)))
    store(P, top + 1, left, fma(problem.sign, second, load(P, top + 1, left, width)))
    store(P, top + 2, left, fma(problem.sign, third, load(P, top + 2, left, width)))
    store(P, top + 3, left, fma(problem.sign, fourth, load(P, top + 3, left, width)))


@inlined
def _add_wide_tile(P: Array, top: int, left: int, problem: Quadratic, run: tuple[int, int]) -> None:
    chunks, weighted = (top - left) // LANES + 1, len(problem.weights) > 0
    if chunks == 1:
        _add_tile(P, top, left, problem, run, ONE, weighted)
    elif chunks == 2:
        _add_tile(P, top, left, problem, run, TWO, weighted)
    elif chunks == 3:
        _add_tile(P, top, left, problem, run, THREE, weighted)
    else:
        _add_tile(P, top, left, problem, run, FOUR, weighted)


@inlined
def _add_slim_tile(P: Array, top: int, left: int, problem: Quadratic, run: tuple[int, int]) -> None:
    weighted = len(problem.weights) > 0
    if weighted:  # Each branch gets a copy of the loop that has no test in it.
        _add_tile(P, top, left, problem, run, ONE, weighted)
    else:
        _add_tile(P, top, left, problem, run, ONE, weighted)


_add_fitting_tile = _add_wide_tile if MANY_REGISTERS else _add_slim_tile


@inlined
def add_lower_triangle(P: Array, problem: Quadratic, run: tuple[int, int]) -> None:
    for top in range(0, problem.rank, _TILE_HEIGHT):
        for left in range(0, top + 1, _TILE_WIDTH):
            _add_fitting_tile(P, top, left, problem, run)


@inlined
def ridge_of(problem: Quadratic) -> float:
    return RIDGE * np.float64(np.finfo(problem.fixed.dtype).eps) if problem.sign < 0 else 0.0


@routine
def add_entries(P: Array, base: Array, q: Array, problem: Quadratic, row: int) -> None:
    """Set the full matrix P to `base` with a row's entries, and add them to q[0]."""
    for k in range(problem.rank):
        copy_row(P, k, base, k)
        put(P, k, k, item(base, k, k) * (1 + ridge_of(problem)))
    lines = Lines(problem.pointer, problem.indices, problem.values, problem.weights)
    start, stop = entries_of(problem.pointer, row)
    batch = max(CACHED_NUMBERS // len(P), 32)
    for first in range(start, stop, batch):
        run = first, min(first + batch, stop)
        for left in range(0, len(P) if len(lines.values) else 0, PANEL):
            add_panel(q, 0, left, lines, run, problem.fixed)
        add_lower_triangle(P, problem, run)
    for k in range(LANES, problem.rank):
        for j in range(k // LANES * LANES):
            put(P, j, k, item(P, k, j))


@routine
def _form_rows(
    worker: int, work: Work, problem: Quadratic, matrix: Array, linear: Array, scratch: Array
) -> None:
    own_scratch = scratch[worker]
    base, P = own_scratch[0], own_scratch[1]
    if len(problem.matrix):
        unpack_row(base, problem.matrix, 0, problem.rank)
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            add_entries(P, base, linear[row:], problem, row)
            pack_row(matrix, row, P, problem.rank)


@kernel
@njit(parallel=True, **OPTIONS)
def _form(work: Work, problem: Quadratic, matrix: Array, linear: Array, scratch: Array) -> None:
    for worker in prange(work.workers):
        _form_rows(worker, work, problem, matrix, linear, scratch)


def entry_cost(problem: Quadratic) -> int:
    return int(problem.fixed.shape[1] * (problem.rank // 2 + 6))


def normal_equations(problem: Quadratic) -> tuple[Array, Array]:
    """Return each row's packed matrix and linear term, for a problem with at most one matrix."""
    rows, width, dtype = len(problem.pointer) - 1, problem.fixed.shape[1], problem.fixed.dtype
    matrix, linear = zeros((rows, packed_width(problem.rank)), dtype), zeros((rows, width), dtype)
    if len(problem.linear):
        linear += problem.linear
    work = split(rows, 8 * width**2, problem.pointer, entry_cost(problem))
    _form(work, problem, matrix, linear, zeros((work.workers, 2, width, width), dtype))
    return matrix, linear
