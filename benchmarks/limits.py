"""Each hot kernel as a share of what this machine can do, so that we know what is left."""

import numpy as np
from numba import njit, prange

from benchmarks import data
from benchmarks.measure import THREADS
from bssmf._common.resources import computing
from bssmf._data.base import Units
from bssmf._data.forms import as_matrix
from bssmf._problem.factor import mixture_region
from bssmf_kernels import gradient, sparse
from bssmf_kernels.layout import line_span, pad, zeros
from bssmf_kernels.qp import Effort
from bssmf_kernels.runtime.access import load, store
from bssmf_kernels.runtime.simd import MANY_REGISTERS, fma
from bssmf_kernels.solve import solve

_LINES = 12 if MANY_REGISTERS else 5
_CHAINS = line_span(_LINES)


@njit(parallel=True)
def _multiply_add(rows, steps):
    for row in prange(len(rows)):
        vector = load(rows, row, 0, _CHAINS)
        for _ in range(steps):
            vector = fma(vector, 0.5, 1.0)
        store(rows, row, 0, vector)


@njit(parallel=True)
def _read(rows, repeats):
    for row in prange(len(rows)):
        vector, width = load(rows, row, 0, _CHAINS), 8 * _LINES
        for _ in range(repeats):
            for left in range(0, rows.shape[1] - width, width):
                vector = vector + load(rows, row, left, _CHAINS)
        store(rows, row, 0, vector * 0.0)


def multiply_add_rate(bench, dtype):
    """Return the GFLOP/s of nothing but multiply-adds in registers."""
    rows = zeros((THREADS, _LINES * 64 // np.dtype(dtype).itemsize), dtype)
    steps = bench.size(10**7, 10)
    return 2 * rows.size * steps / bench.race(lambda: _multiply_add(rows, steps))[0] / 1e9


def limits(bench):
    def rate(amount, function):
        return amount / bench.race(function)[0] / 1e9

    def bandwidth(size):
        rows, repeats = zeros((THREADS, size // 8), float), max(1, bench.size(10**9, 1) // size)
        rows += 0  # Untouched pages would all be one page.
        return rate(rows.nbytes * repeats, lambda: _read(rows, repeats))

    def report(kernel, amount, function, unit, limit):
        found = rate(amount, function)
        bench.record(
            "Share of the machine's limits",
            kernel=kernel,
            rate=found,
            unit=unit,
            limit=limit,
            share=f"{found / limit:.0%}",
        )

    flops = multiply_add_rate(bench, np.float64)
    memory = bandwidth(bench.size(200_000_000, 10_000))
    rng, simplex = np.random.default_rng(0), mixture_region("bssmf", np.dtype(float))
    images = bench.size(data.digits, data.small_digits)(60_000)
    ratings = as_matrix(bench.size(data.ratings, data.small_ratings)("ml-1m"), None, "missing")
    ratings = ratings.in_units(Units(*np.ones((2, ratings.shape[0]))))
    entries, rank = len(ratings.by_row.indices), bench.size(50, 5)
    with computing(THREADS):
        W, H = (pad(rng.dirichlet(np.ones(rank), size)) for size in ratings.shape)
        problem, cache = ratings.problems(W, rank, by_column=True), bandwidth(W.nbytes)
        move = gradient.Move(H, pad(H), np.array([0.5]), 1e-3, np.empty(0))
        gathered, unit = entries * W[0].nbytes, "GB/s from a cached factor"
        report(
            f"gradient step, ml-1m, r = {rank}",
            gathered,
            lambda: gradient.step(problem, simplex, move),
            unit,
            cache,
        )
        report(
            f"sparse product, ml-1m, r = {rank}",
            gathered,
            lambda: sparse.product(problem.lines, W),
            unit,
            cache,
        )
        report(
            f"normal equations and QPs, ml-1m, r = {rank}",
            entries * rank * (rank + 3),
            lambda: solve(problem, simplex, H, Effort(4, 12, 0.01)),
            "GFLOP/s",
            flops,
        )
        report(
            "row statistics, MNIST",
            images.nbytes,
            lambda: as_matrix(images, None, "missing"),
            "GB/s from memory",
            memory,
        )
        dense = as_matrix(images, None, "missing").in_units(Units(*np.ones((2, len(images)))))
        basis = pad(rng.random((len(images), rank)))
        report(
            f"dense product, MNIST, r = {rank}",
            2 * images.size * rank,
            lambda: dense.problems(basis, rank, by_column=True),
            "GFLOP/s",
            flops,
        )


CASES = [limits]
