"""Projected gradient steps. A row and its gradient stay in registers, so each width is compiled."""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from bssmf_kernels.compiler import inlined, kernel, routine
from bssmf_kernels.layout import LANES, Array, Quadratic, Region, span, zeros
from bssmf_kernels.projection import projected
from bssmf_kernels.rows import entries_of, own, unpack_row
from bssmf_kernels.simd import at, dot, fma, item, load, store, zero
from bssmf_kernels.threads import split


class Move(NamedTuple):
    """From `current`, go on by `momentum` times the last move, then `length` times the descent.

    The result replaces `previous`. Each row's loss there goes to `losses`, unless that is empty.
    """

    current: Array
    previous: Array
    momentum: float
    length: float
    losses: Array


@inlined
def _take_matrix(problem: Quadratic, row: int, first_row: int, scratch: Array) -> None:
    if len(problem.matrix) > 1 or (len(problem.matrix) and row == first_row):
        unpack_row(scratch, problem.matrix, own(problem.matrix, row), problem.rank)


@inlined
def _times_matrix(point: Any, rank: int, scratch: Array, width: Array) -> Any:
    """Multiply by the matrix that `scratch` holds. Its last row is free."""
    last = len(scratch) - 1
    store(scratch, last, 0, point)
    product = zero(scratch, width)
    for k in range(rank):
        product = fma(item(scratch, last, k), load(scratch, k, 0, width), product)
    return product


@inlined
def _descent(problem: Quadratic, row: int, point: Any, scratch: Array, width: Array) -> Any:
    """Return minus the gradient."""
    indices, values, weights = problem.indices, problem.values, problem.weights
    descent = zero(scratch, width)
    start, stop = entries_of(problem.pointer, row)
    for entry in range(start, stop):
        other = load(problem.fixed, at(indices, entry), 0, width)
        residual = at(values, entry) - dot(other, point) if len(values) else -dot(other, point)
        if len(weights):
            residual *= at(weights, entry)
        descent = fma(residual, other, descent)
    if len(problem.matrix):
        curved = _times_matrix(point, problem.rank, scratch, width)
        descent = fma(problem.sign, descent, load(problem.linear, row, 0, width) - curved)
    return descent


@inlined
def _loss(problem: Quadratic, row: int, point: Any, scratch: Array, width: Array) -> float:
    indices, values, weights = problem.indices, problem.values, problem.weights
    squares = 0.0
    start, stop = entries_of(problem.pointer, row)
    for entry in range(start, stop):
        fitted = dot(load(problem.fixed, at(indices, entry), 0, width), point)
        residual = at(values, entry) - fitted if len(values) else fitted
        squares += residual * residual * at(weights, entry) if len(weights) else residual * residual
    loss = 0.5 * problem.sign * squares
    if len(problem.matrix):
        curved = _times_matrix(point, problem.rank, scratch, width)
        loss += dot(point, curved * 0.5 - load(problem.linear, row, 0, width))
        loss += at(problem.constant, own(problem.constant, row))
    return loss


@routine
def _step_rows(
    start: int,
    stop: int,
    problem: Quadratic,
    region: Region,
    move: Move,
    scratch: Array,
    width: Array,
) -> None:
    for row in range(start, stop):
        _take_matrix(problem, row, start, scratch)
        point = load(move.current, row, 0, width)
        point = fma(move.momentum, point - load(move.previous, row, 0, width), point)
        point = fma(move.length, _descent(problem, row, point, scratch, width), point)
        point = projected(point, region, row, problem.rank)
        store(move.previous, row, 0, point)
        if len(move.losses):
            move.losses[row] = _loss(problem, row, point, scratch, width)


@kernel
def _step(
    cuts: Array, problem: Quadratic, region: Region, move: Move, scratch: Array, width: Array
) -> None:
    for part in prange(len(cuts) - 1):
        _step_rows(cuts[part], cuts[part + 1], problem, region, move, scratch[part], width)


@routine
def _measure_rows(
    start: int, stop: int, problem: Quadratic, x: Array, out: Array, scratch: Array, width: Array
) -> None:
    for row in range(start, stop):
        _take_matrix(problem, row, start, scratch)
        out[row] = _loss(problem, row, load(x, row, 0, width), scratch, width)


@kernel
def _measure(
    cuts: Array, problem: Quadratic, x: Array, out: Array, scratch: Array, width: Array
) -> None:
    for part in prange(len(cuts) - 1):
        _measure_rows(cuts[part], cuts[part + 1], problem, x, out, scratch[part], width)


def _prepare(problem: Quadratic, x: Array) -> tuple[Array, Array, Array]:
    rows, width = x.shape
    row_cost = width * (40 + (problem.rank if len(problem.matrix) else 0))
    cuts = split(rows, row_cost, problem.pointer, 2 * width + 16)
    return cuts, zeros((len(cuts) - 1, width + 1, width), x.dtype), span(width // LANES)


def step(problem: Quadratic, region: Region, move: Move) -> None:
    """Take one extrapolated, projected gradient step on every row."""
    cuts, scratch, width = _prepare(problem, move.current)
    _step(cuts, problem, region, move, scratch, width)


def losses(problem: Quadratic, x: Array) -> Array:
    """Return each row's loss."""
    cuts, scratch, width = _prepare(problem, x)
    out = np.empty(len(x))
    _measure(cuts, problem, x, out, scratch, width)
    return out
