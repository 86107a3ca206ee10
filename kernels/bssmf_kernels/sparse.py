"""Products of a sparse matrix with a factor of any width."""

from typing import Any

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import CSR, LANES, Array, empty
from bssmf_kernels.rows import FOUR, ONE, THREE, TWO, claim, clear, entries_of
from bssmf_kernels.runtime.access import at, gathered_dots, load, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import fma, zero
from bssmf_kernels.runtime.threads import Work, split

PANEL = 4 * LANES


@inlined
def _add_vectors(
    out: Array, row: int, left: int, lines: CSR, run: tuple[int, int], factor: Array, width: Array
) -> None:
    _, indices, values, weights = lines
    summed = zero(factor, width)
    for entry in range(run[0], run[1]):
        other = load(factor, at(indices, entry), left, width)
        if len(weights):
            other = other * at(weights, entry)
        summed = fma(at(values, entry), other, summed) if len(values) else other + summed
    store(out, row, left, load(out, row, left, width) + summed)


@routine
def add_panel(
    out: Array, row: int, left: int, lines: CSR, run: tuple[int, int], factor: Array
) -> None:
    """Add Σ weight · value · factor[index] over a run of entries to a panel of out[row].

    Here, and in `product`, empty values count as 1.
    """
    remaining = factor.shape[1] - left
    if remaining == LANES:
        _add_vectors(out, row, left, lines, run, factor, ONE)
    elif remaining == 2 * LANES:
        _add_vectors(out, row, left, lines, run, factor, TWO)
    elif remaining == 3 * LANES:
        _add_vectors(out, row, left, lines, run, factor, THREE)
    else:
        _add_vectors(out, row, left, lines, run, factor, FOUR)


@inlined
def _add_dots(out: Array, place: int, left: int, rows: Any, point: Any) -> None:
    factor, listed, count = rows
    for first in range(0, count, LANES):
        dots = gathered_dots(factor, listed, first, left, point)
        store(out, place, first, dots + load(out, place, first, ONE) if left else dots)


@routine
def predict(
    out: Array, place: int, factor: Array, listed: Array, count: int, x: Array, row: int
) -> None:
    """out[place, :count] = factor[listed[:count]] @ x[row]. It reads and writes whole chunks."""
    rows = factor, listed, count
    for left in range(0, factor.shape[1], PANEL):
        remaining = factor.shape[1] - left
        if remaining == LANES:
            _add_dots(out, place, left, rows, load(x, row, left, ONE))
        elif remaining == 2 * LANES:
            _add_dots(out, place, left, rows, load(x, row, left, TWO))
        elif remaining == 3 * LANES:
            _add_dots(out, place, left, rows, load(x, row, left, THREE))
        else:
            _add_dots(out, place, left, rows, load(x, row, left, FOUR))


@routine
def _multiply_rows(worker: int, work: Work, lines: CSR, factor: Array, out: Array) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        clear(out[start:stop])
        # Panels go outermost, so that the part of the factor in use stays in the cache.
        for left in range(0, factor.shape[1], PANEL):
            for row in range(start, stop):
                add_panel(out, row, left, lines, entries_of(lines.pointer, row), factor)


@kernel
@njit(parallel=True, **OPTIONS)
def _multiply(work: Work, lines: CSR, factor: Array, out: Array) -> None:
    for worker in prange(work.workers):
        _multiply_rows(np.int64(worker), work, lines, factor, out)


def product(lines: CSR, factor: Array) -> Array:
    """Return (weights ∘ values) @ factor."""
    rows, width = len(lines.pointer) - 1, factor.shape[1]
    out = empty((rows, width), factor.dtype)
    _multiply(split(rows, 8 * width, lines.pointer, width), lines, factor, out)
    return out
