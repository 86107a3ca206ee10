"""The normal equations of one row: P = Σ weight · f fᵀ and q = Σ weight · value · f."""

from bssmf_kernels.compiler import inlined, routine
from bssmf_kernels.layout import LANES, Array, Lines, Quadratic
from bssmf_kernels.rows import FOUR, ONE, THREE, TWO, entries_of
from bssmf_kernels.simd import (
    MANY_REGISTERS,
    at,
    fma,
    item,
    load,
    put,
    store,
    zero,
)
from bssmf_kernels.sparse import PANEL, add_panel

_TILE_HEIGHT = 4
_TILE_WIDTH = 4 * LANES if MANY_REGISTERS else LANES
_CACHED_NUMBERS = 2560  # of the fixed factor, that stay in the first cache while all tiles use them


@inlined
def _add_tile(
    P: Array, top: int, left: int, problem: Quadratic, run: tuple[int, int], width: Array
) -> None:
    """Add a run of entries to four rows of P, which stay in registers meanwhile."""
    fixed, weights = problem.fixed, problem.weights
    first = second = third = fourth = zero(P, width)
    for entry in range(run[0], run[1]):
        other = at(problem.indices, entry)
        part = load(fixed, other, left, width)
        if len(weights):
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
def _add_lower_triangle(P: Array, problem: Quadratic, run: tuple[int, int]) -> None:
    for top in range(0, problem.rank, _TILE_HEIGHT):
        edge = (top // LANES + 1) * LANES
        for left in range(0, edge, _TILE_WIDTH):
            width = min(edge - left, _TILE_WIDTH)
            if width == LANES:
                _add_tile(P, top, left, problem, run, ONE)
            elif width == 2 * LANES:
                _add_tile(P, top, left, problem, run, TWO)
            elif width == 3 * LANES:
                _add_tile(P, top, left, problem, run, THREE)
            else:
                _add_tile(P, top, left, problem, run, FOUR)


@routine
def add_entries(P: Array, q: Array, problem: Quadratic, row: int) -> None:
    """Add a row's entries to the full matrix P and to q[0]."""
    lines = Lines(problem.pointer, problem.indices, problem.values, problem.weights)
    start, stop = entries_of(problem.pointer, row)
    batch = max(_CACHED_NUMBERS // len(P), 32)
    for first in range(start, stop, batch):
        run = first, min(first + batch, stop)
        for left in range(0, len(P) if len(lines.values) else 0, PANEL):
            add_panel(q, 0, left, lines, run, problem.fixed)
        _add_lower_triangle(P, problem, run)
    for k in range(LANES, problem.rank):
        for j in range(k // LANES * LANES):
            put(P, j, k, item(P, k, j))
