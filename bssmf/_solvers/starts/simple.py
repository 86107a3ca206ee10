"""Starts from random numbers, or from columns of X."""

import numpy as np

from bssmf._blocks.base import LocalBlocks
from bssmf._data.base import Units
from bssmf._data.complete import Dense
from bssmf._problem.bounds import Bounds
from bssmf._problem.losses.squared import Squared
from bssmf._problem.problem import Problem
from bssmf._solvers.alternating import Alternating, fill_mixtures
from bssmf._solvers.base import Solver
from bssmf._solvers.starts.clusters import spread_out
from bssmf._solvers.titan import draw_mixtures
from bssmf_kernels.layout import Array

LARGEST_SAMPLE = 1 << 23  # entries of X that a start holds as a dense matrix
SUBSAMPLE_ITERATIONS = 15
_PLAIN_ITERATIONS = 100
_COLUMNS_PER_COMPONENT = 80


def uniform(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """The paper's start. The data's range stands in for an infinite bound."""
    _, lower, upper, _ = problem.basis.region
    low, high = (problem.units.to_solver(extreme) for extreme in problem.blocks.summary.ranges())
    low = np.where(np.isfinite(lower), lower, np.minimum(low, upper))
    high = np.where(np.isfinite(upper), upper, np.maximum(high, low))
    W = problem.feasible(
        low[:, None] + (high - low)[:, None] * rng.random((len(low), problem.rank))
    )
    problem.blocks.total(draw_mixtures, problem.mixtures, int(rng.integers(2**63)))
    solver.adapt_mixtures(problem, W)
    return W


def around_the_means(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """Where most entries are missing a column says little, so scatter each row about its mean."""
    summary = problem.blocks.summary
    spread = np.sqrt(summary.deviations / np.maximum(summary.count, 1)) * problem.units.scale
    noise = rng.standard_normal((len(spread), problem.rank))
    problem.blocks.total(fill_mixtures, problem.rank, problem.mixtures.simplex / problem.rank)
    return problem.feasible(problem.row_means[:, None] + 0.5 * spread[:, None] * noise)


def distant_columns(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """Take columns that lie far apart. With many columns, then fit a small share of them first."""
    (m, n), rank = problem.blocks.shape, problem.rank
    problem.blocks.total(fill_mixtures, rank, 0.0)
    size = _COLUMNS_PER_COMPONENT * rank
    subsample = 5 * size <= n and m * size <= LARGEST_SAMPLE
    size = size if subsample else min(n, 20 * rank, max(rank, LARGEST_SAMPLE // 8 // m))
    sample = problem.columns(np.sort(rng.choice(n, size, replace=False)))
    candidates = sample[rng.permutation(size)[: 20 * rank]]
    W = problem.feasible(candidates[spread_out(candidates, rank, rng)].T)
    if not subsample:
        return W
    blocks = LocalBlocks.of(Dense(sample.T, None, sample.dtype))
    _, lower, upper, _ = problem.basis.region  # They and the sample are converted already.
    loss = Squared(Bounds(lower, upper, np.ones(m, bool)), Units.identity(m, sample.dtype))
    blocks.total(fill_mixtures, rank, 0.0)
    part = Problem(blocks, loss, rank, problem.model, budget=problem.budget)
    short = Alternating(part.transformed(), W)
    for _ in range(SUBSAMPLE_ITERATIONS):
        short.iterate()
    return short.W


def after_a_plain_fit(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """Under a prior the components turn slowly, so they begin near where they will end."""
    short = Alternating(problem, distant_columns(problem, solver, rng))
    while len(short.objectives) < _PLAIN_ITERATIONS and not short.settled(short.tol):
        short.iterate()
    return short.W
