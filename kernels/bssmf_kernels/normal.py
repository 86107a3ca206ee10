"""The normal equations of a row: P = Σ weight · f fᵀ and q = Σ weight · value · f."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import CSR, LANES, RIDGE, Array, Quadratic, packed_width, zeros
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
CACHED_NUMBERS = 2560  # of the fixed factor, that stay in the first cache while all tiles use them


class _Terms(NamedTuple):
    fixed: Array
    indices: Array
    weights: Array
    sign: float
    run: tuple[int, int]


@inlined
def _add_tile(P: Array, top: int, left: int, terms: _Terms, width: Array, weighted: bool) -> None:
    """Add a run of entries to four rows of P, which stay in registers meanwhile."""
    fixed, indices, weights, sign, run = terms
    first = second = third = fourth = zero(P, width)
    for entry in range(run[0], run[1]):
        other = at(indices, entry)
        part = load(fixed, other, left, width)
        if weighted:
            part = part * at(weights, entry)
        first = fma(item(fixed, other, top), part, first)
        second = fma(item(fixed, other, top + 1), part, second)
        third = fma(item(fixed, other, top + 2), part, third)
        fourth = fma(item(fixed, other, top + 3), part, fourth)
    store(P, top, left, fma(sign, first, load(P, top, left, width)))
    store(P, top + 1, left, fma(sign, second, load(P, top + 1, left, width)))
    store(P, top + 2, left, fma(sign, third, load(P, top + 2, left, width)))
    store(P, top + 3, left, fma(sign, fourth, load(P, top + 3, left, width)))


@inlined
def _add_wide_tiles(P: Array, top: int, terms: _Terms) -> None:
    for left in range(0, top + 1, 4 * LANES):
        chunks, weighted = (top - left) // LANES + 1, len(terms.weights) > 0
        if chunks == 1:
            _add_tile(P, top, left, terms, ONE, weighted)
        elif chunks == 2:
            _add_tile(P, top, left, terms, TWO, weighted)
        elif chunks == 3:
            _add_tile(P, top, left, terms, THREE, weighted)
        else:
            _add_tile(P, top, left, terms, FOUR, weighted)


@inlined
def _add_slim_tiles(P: Array, top: int, terms: _Terms) -> None:
    """Eight of AVX2's registers hold a tile of one chunk in float64, and of two in float32."""
    weighted, left = len(terms.weights) > 0, 0
    while np.finfo(P.dtype).bits == 32 and left + LANES <= top:
        _add_tile(P, top, left, terms, TWO, weighted)
        left += 2 * LANES
    for lane in range(left, top + 1, LANES):
        if weighted:  # Each branch gets a copy of the loop that has no test in it.
            _add_tile(P, top, lane, terms, ONE, weighted)
        else:
            _add_tile(P, top, lane, terms, ONE, weighted)


_add_tiles = _add_wide_tiles if MANY_REGISTERS else _add_slim_tiles


@routine
def add_outer_products(
    P: Array, rank: int, fixed: Array, indices: Array, weights: Array, sign: float, run: Any
) -> None:
    """Add sign · Σ weight · f fᵀ over a run of entries, to the chunks of P up to its diagonal."""
    for top in range(0, rank, _TILE_HEIGHT):
        _add_tiles(P, top, _Terms(fixed, indices, weights, sign, run))


@inlined
def mirror(P: Array, rank: int) -> None:
    """Fill in the chunks beyond the diagonal."""
    for k in range(LANES, rank):
        for j in range(k // LANES * LANES):
            put(P, j, k, item(P, k, j))


@inlined
def batch_length(width: int) -> int:
    """Return how many fixed rows stay in the first cache. It is a multiple of four."""
    return max(CACHED_NUMBERS // width // 4, 8) * 4


@inlined
def ridge_of(problem: Quadratic) -> float:
    return RIDGE * np.float64(np.finfo(problem.fixed.dtype).eps) if problem.sign < 0 else 0.0


@routine
def add_entries(P: Array, base: Array, q: Array, problem: Quadratic, row: int) -> None:
    """Set the full matrix P to `base` with a row's entries, and add them to q[0]."""
    for k in range(problem.rank):
        copy_row(P, k, base, k)
        put(P, k, k, item(base, k, k) * (1 + ridge_of(problem)))
    lines = CSR(problem.pointer, problem.indices, problem.values, problem.weights)
    start, stop = entries_of(problem.pointer, row)
    batch = batch_length(len(P))
    for first in range(start, stop, batch):
        run = first, min(first + batch, stop)
        for left in range(0, len(P) if len(lines.values) else 0, PANEL):
            add_panel(q, 0, left, lines, run, problem.fixed)
        add_outer_products(
            P, problem.rank, problem.fixed, lines.indices, lines.weights, problem.sign, run
        )
    mirror(P, problem.rank)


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
        _form_rows(np.int64(worker), work, problem, matrix, linear, scratch)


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
