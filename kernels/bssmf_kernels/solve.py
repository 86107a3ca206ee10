"""Solve every row's problem: form its normal equations in the cache, and run its small QP."""

import numpy as np
from numba import njit, prange

from bssmf_kernels.descent import take_row
from bssmf_kernels.layout import Array, Quadratic, Region, zeros
from bssmf_kernels.newton_step import improve
from bssmf_kernels.normal import add_entries, entry_cost, ridge_of
from bssmf_kernels.qp import HELD, Effort, Program, X, minimise
from bssmf_kernels.rows import broadcast_index, claim, copy_row, entries_of, unpack_row
from bssmf_kernels.runtime.access import at, item, put
from bssmf_kernels.runtime.compiler import OPTIONS, kernel, routine
from bssmf_kernels.runtime.threads import Work, split
from bssmf_kernels.sweeps import sweep


@routine
def _solve_rows(
    worker: int,
    work: Work,
    problem: Quadratic,
    region: Region,
    effort: Effort,
    x: Array,
    out: Array,
    scratch: Array,
) -> None:
    own_scratch = scratch[worker]
    base, own_matrix, face, state = own_scratch[0], own_scratch[1], own_scratch[2], own_scratch[3]
    eps, floor = np.float64(np.finfo(x.dtype).eps), np.float64(np.finfo(x.dtype).tiny)
    ridge = ridge_of(problem)
    if len(problem.matrix) == 1:
        unpack_row(base, problem.matrix, 0, problem.rank)
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            take_row(state, base, problem, x, row)
            for k in range(problem.rank if len(region.held) else 0):
                put(state, HELD, k, item(region.held, broadcast_index(region.held, row), k))
            P, loss = base, at(problem.constant, broadcast_index(problem.constant, row))
            first, last = entries_of(problem.pointer, row)
            if first < last:
                P = own_matrix
                add_entries(P, base, state, problem, row)
            place = broadcast_index(region.lower, row)
            lower, upper = at(region.lower, place), at(region.upper, place)
            program = Program(problem.rank, region.simplex, lower, upper, floor, eps)
            loss += minimise(P, state, face, program, effort)
            for k in range(problem.rank if first < last and ridge else 0):
                loss -= 0.5 * ridge * item(base, k, k) * (item(state, X, k) * item(state, X, k))
            out[row] = loss
            copy_row(x, row, state, X)


@kernel
@njit(parallel=True, **OPTIONS)
def _solve(
    work: Work,
    problem: Quadratic,
    region: Region,
    effort: Effort,
    x: Array,
    out: Array,
    scratch: Array,
) -> None:
    for worker in prange(work.workers):
        _solve_rows(np.int64(worker), work, problem, region, effort, x, out, scratch)


def solve(problem: Quadratic, region: Region, x: Array, effort: Effort) -> Array:
    """Improve each feasible row of `x` in place, and return the rows' losses."""
    if effort.negligible:
        return improve(problem, region, x, effort)
    only_sweeps = effort == Effort.just(effort.sweeps)
    shared = len(problem.matrix) == 1 and len(problem.linear) and not len(problem.pointer)
    if only_sweeps and shared and not (region.simplex or len(region.held)):
        return sweep(problem, region, x, effort.sweeps)
    rows, width = x.shape
    work = split(rows, 8 * width * (width + 30), problem.pointer, entry_cost(problem))
    losses = np.empty(rows)
    _solve(
        work, problem, region, effort, x, losses, zeros((work.workers, 4, width, width), x.dtype)
    )
    return losses
