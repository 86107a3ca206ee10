"""The masked gradient products, each fused with its extrapolation and its projection.

For W the product is (M ∘ (X − WH)) Hᵀ, and for H it is the same on the transposed data. A row and
its gradient stay in registers, so each padded rank is compiled. Begin reading at `_step`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, Array, Quadratic, Region, span, zeros
from bssmf_kernels.projection import NO_GUESS, projected
from bssmf_kernels.rows import ONE, broadcast_index, claim, entries_of, unpack_row
from bssmf_kernels.runtime.access import (
    add_gathered,
    at,
    chunk_at,
    gathered_dots,
    item,
    load,
    store,
)
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import dot, fma, total, zero
from bssmf_kernels.runtime.threads import Work, split

_GROUPS = 6  # of residuals found before any is used, so that their latencies overlap


class Move(NamedTuple):
    """For each momentum, go on by that times the last move, then `length` times the descent.

    The two arrays are updated in place, and swap their roles at each step. Each row's loss at the
    end goes to `losses`, unless that is empty.
    """

    current: Array
    previous: Array
    momenta: Array
    length: float
    losses: Array


@inlined
def _residual(problem: Quadratic, entry: int, point: Any, width: Array) -> Any:
    """Return an entry's residual, and that times its weight."""
    residual = -dot(load(problem.fixed, at(problem.indices, entry), 0, width), point)
    if len(problem.values):
        residual += at(problem.values, entry)
    return residual, residual * at(problem.weights, entry) if len(problem.weights) else residual


@inlined
def _residuals(problem: Quadratic, first: int, point: Any) -> Any:
    """The same for a group of `LANES` entries."""
    values = chunk_at(problem.values, first) if len(problem.values) else zero(problem.values, ONE)
    residuals = values - gathered_dots(problem.fixed, problem.indices, first, None, point)
    if len(problem.weights):
        return residuals, residuals * chunk_at(problem.weights, first)
    return residuals, residuals


@inlined
def _times_matrix(point: Any, rank: int, scratch: Array, width: Array) -> Any:
    """Multiply by the square matrix at the top of `scratch`."""
    free = scratch.shape[1]
    store(scratch, free, 0, point)
    product = zero(scratch, width)
    for k in range(rank):
        if item(scratch, free, k) != 0:  # A row has the same zeros in step after step.
            product = fma(item(scratch, free, k), load(scratch, k, 0, width), product)
    return product


@inlined
def _descent(problem: Quadratic, row: int, point: Any, scratch: Array, width: Array) -> Any:
    """Return minus the gradient."""
    fixed, indices, free = problem.fixed, problem.indices, scratch.shape[1]
    descent = zero(scratch, width)
    start, stop = entries_of(problem.pointer, row)
    rest = stop - (stop - start) % LANES
    for first in range(start, rest, _GROUPS * LANES):
        groups = min(_GROUPS, (rest - first) // LANES)
        for group in range(groups):
            store(scratch, free + group, 0, _residuals(problem, first + group * LANES, point)[1])
        for group in range(groups):
            entry = first + group * LANES
            descent = add_gathered(fixed, indices, entry, None, scratch, free + group, descent)
    for entry in range(rest, stop):
        other = load(fixed, at(indices, entry), 0, width)
        descent = fma(_residual(problem, entry, point, width)[1], other, descent)
    if len(problem.matrix):
        curved = _times_matrix(point, problem.rank, scratch, width)
        descent = fma(problem.sign, descent, load(problem.linear, row, 0, width) - curved)
    return descent


@inlined
def _loss(problem: Quadratic, row: int, point: Any, scratch: Array, width: Array) -> float:
    start, stop = entries_of(problem.pointer, row)
    rest = start + (stop - start) % LANES
    lanes = zero(scratch, ONE)
    # Backwards, because the rows that the gradient used last are still in the cache.
    for first in range(stop - LANES, rest - 1, -LANES):
        residuals, pulls = _residuals(problem, first, point)
        lanes = fma(residuals, pulls, lanes)
    squares = np.float64(total(lanes))
    for entry in range(start, rest):
        residual, pull = _residual(problem, entry, point, width)
        squares += residual * pull
    loss = 0.5 * problem.sign * squares
    if len(problem.matrix):
        curved = _times_matrix(point, problem.rank, scratch, width)
        loss += dot(point, curved * 0.5 - load(problem.linear, row, 0, width))
        loss += at(problem.constant, broadcast_index(problem.constant, row))
    return loss


@routine
def _step_rows(
    work: Work, problem: Quadratic, region: Region, move: Move, scratch: Array, width: Array
) -> None:
    if len(problem.matrix) == 1:
        unpack_row(scratch, problem.matrix, 0, problem.rank)
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            if len(problem.matrix) > 1:
                unpack_row(scratch, problem.matrix, row, problem.rank)
            current, previous, guess = move.current, move.previous, NO_GUESS
            point = load(current, row, 0, width)
            for momentum in move.momenta:
                point = fma(momentum, point - load(previous, row, 0, width), point)
                point = fma(move.length, _descent(problem, row, point, scratch, width), point)
                point, guess = projected(point, region, row, problem.rank, guess)
                store(previous, row, 0, point)
                current, previous = previous, current
            if len(move.losses):
                move.losses[row] = _loss(problem, row, point, scratch, width)


@kernel
@njit(parallel=True, **OPTIONS)
def _step(
    work: Work, problem: Quadratic, region: Region, move: Move, scratch: Array, width: Array
) -> None:
    """Step each row of a factor along its masked gradient, and project it onto its region.

    `move.current` is rows × padded rank, and `problem.fixed`, the other factor, is as wide.
    `problem.pointer`, `indices`, `values` and `weights` are the observed entries, as in CSR.
    `scratch` is workers × (padded rank + `_GROUPS`) × padded rank.
    """
    for worker in prange(work.workers):
        _step_rows(work, problem, region, move, scratch[worker], width)


def step(problem: Quadratic, region: Region, move: Move) -> None:
    """Take extrapolated, projected gradient steps on every row."""
    rows, width = move.current.shape
    row_cost = width * (40 + (problem.rank if len(problem.matrix) else 0))
    steps = max(len(move.momenta), 1)
    work = split(rows, steps * row_cost, problem.pointer, steps * (2 * width + 16))
    scratch = zeros((work.workers, width + _GROUPS, width), move.current.dtype)
    _step(work, problem, region, move, scratch, span(width // LANES))
