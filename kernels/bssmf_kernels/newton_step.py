"""A Newton step for every row of a factor, through the least-squares solver's QPs."""

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import Array, Derivatives, Quadratic, Region, no_lines, pad, zeros
from bssmf_kernels.qp import Effort
from bssmf_kernels.rows import claim
from bssmf_kernels.runtime.access import item, put
from bssmf_kernels.runtime.compiler import OPTIONS, kernel, routine
from bssmf_kernels.runtime.threads import Work, split
from bssmf_kernels.solve import solve


@routine
def _linear_rows(
    worker: int, work: Work, at: Derivatives, x: Array, reach: float, rank: int, out: Array
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            for k in range(rank):
                summed, corner = -item(at.gradients, row, k) / reach, k * (k + 1) // 2
                for j in range(k + 1):
                    summed += np.float64(item(at.hessians, row, corner + j)) * item(x, row, j)
                for j in range(k + 1, rank):
                    corner += j
                    summed += np.float64(item(at.hessians, row, corner + k)) * item(x, row, j)
                put(out, row, k, summed)


@kernel
@njit(parallel=True, **OPTIONS)
def _linear(work: Work, at: Derivatives, x: Array, reach: float, rank: int, out: Array) -> None:
    for worker in prange(work.workers):
        _linear_rows(worker, work, at, x, reach, rank, out)


def newton_step(
    at: Derivatives, region: Region, x: Array, rank: int, reach: float, effort: Effort
) -> Array:
    """Return where each row's quadratic model is lowest, within `reach` of the way to any bound.

    Those points are x + reach (z - x) for z in the region, so the QP is solved for z.
    """
    linear = zeros(x.shape, x.dtype)
    _linear(split(len(x), 8 * rank**2), at, x, reach, rank, linear)
    problem = Quadratic(at.losses, at.hessians, linear, *no_lines(x.dtype), 1.0, x[:0], rank)
    z = pad(x)
    solve(problem, region, z, effort)
    z -= x
    z *= reach
    z += x
    return z
