"""The loss and minus the gradient of least-squares problems, at any rank."""

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import CSR, LANES, Array, Quadratic, empty, zeros
from bssmf_kernels.normal import batch_length
from bssmf_kernels.qp import Q, X
from bssmf_kernels.rows import (
    add_row,
    broadcast_index,
    claim,
    clear,
    copy_row,
    dot_rows,
    entries_of,
    unpack_row,
)
from bssmf_kernels.runtime.access import at, item, put
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.threads import Work, split
from bssmf_kernels.sparse import PANEL, add_panel, predict


@inlined
def take_row(row: Array, base: Array, problem: Quadratic, x: Array, number: int) -> None:
    """Put a row's point and linear term into `row`, and any matrix of its own into `base`."""
    if len(problem.matrix) > 1:
        unpack_row(base, problem.matrix, number, problem.rank)
    copy_row(row, X, x, number)
    if len(problem.linear):
        copy_row(row, Q, problem.linear, number)
    else:
        clear(row[Q : Q + 1])


@routine
def descend(
    row: Array, base: Array, problem: Quadratic, number: int, room: Array, with_gradient: bool
) -> float:
    """Return the loss at row[X]. If asked, turn the linear term in row[Q] into the descent."""
    loss = -0.5 * dot_rows(row, X, row, Q)
    if not len(problem.values):  # Otherwise it is in their residuals, where no digits cancel.
        loss += at(problem.constant, broadcast_index(problem.constant, number))
    for k in range(problem.rank if len(problem.matrix) else 0):
        add_row(row, Q, -item(row, X, k), base, k)
    loss -= 0.5 * dot_rows(row, X, row, Q)
    start, stop = entries_of(problem.pointer, number)
    for first in range(start, stop, batch_length(len(base))):
        count = min(batch_length(len(base)), stop - first)
        listed, whole = problem.indices[first:], count - count % LANES
        predict(room, 0, problem.fixed, listed, whole, row, X)
        for place in range(whole, count):
            put(room, 0, place, dot_rows(row, X, problem.fixed, at(listed, place)))
        for place in range(count):
            y = np.float64(item(room, 0, place))
            value = at(problem.values, first + place) if len(problem.values) else 0.0
            weight = problem.sign
            weight *= at(problem.weights, first + place) if len(problem.weights) else 1.0
            put(room, 0, place, weight * (value - y))
            loss += 0.5 * weight * (value - y) * (value - y)
        pulls = CSR(problem.pointer, listed, room[0], room[0, :0])
        for left in range(0, len(base) * with_gradient, PANEL):
            add_panel(row, Q, left, pulls, (0 * count, count), problem.fixed)
    return float(loss)


@routine
def _descend_rows(
    work: Work, problem: Quadratic, x: Array, losses: Array, out: Array, scratch: Array, room: Array
) -> None:
    base, row = scratch[0], scratch[1]
    if len(problem.matrix) == 1:
        unpack_row(base, problem.matrix, 0, problem.rank)
    for _ in range(work.runs):
        start, stop = claim(work)
        for number in range(start, stop):
            take_row(row, base, problem, x, number)
            losses[number] = descend(row, base, problem, number, room, len(out) > 0)
            if len(out):
                copy_row(out, number, row, Q)


@kernel
@njit(parallel=True, **OPTIONS)
def _descend(
    work: Work, problem: Quadratic, x: Array, losses: Array, out: Array, scratch: Array, room: Array
) -> None:
    for worker in prange(work.workers):
        _descend_rows(work, problem, x, losses, out, scratch[worker], room[worker])


def losses_at(problem: Quadratic, x: Array) -> Array:
    return losses_and_descents(problem, x, descents=False)[0]


def losses_and_descents(
    problem: Quadratic, x: Array, *, descents: bool = True
) -> tuple[Array, Array]:
    rows, width = x.shape
    work = split(rows, width * (8 + len(problem.matrix[:1]) * width), problem.pointer, 4 * width)
    losses, out = np.empty(rows), empty((rows * descents, width), x.dtype)
    scratch = zeros((work.workers, 2, width, width), x.dtype)
    room = zeros((work.workers, 1, batch_length.py_func(width)), x.dtype)
    _descend(work, problem, x, losses, out, scratch, room)
    return losses, out
