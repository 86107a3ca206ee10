"""The start for counts: multiplicative updates (Lee and Seung), from random factors.

They cost a fraction of a Newton step, and their slow steps let the components part well.
"""

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.factor import Factor
from bssmf._problem.losses.likelihood import Likelihood, counted_over_expected
from bssmf._problem.problem import Problem
from bssmf._solvers.base import Solver
from bssmf._solvers.newton import likelihood_of
from bssmf_kernels.layout import Array

_UPDATES = 20


def after_updates(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    (m, n), rank = problem.blocks.shape, problem.rank
    W = problem.feasible(problem.row_means[:, None] * rng.uniform(0.5, 1.5, (m, rank)))
    problem.blocks.scatter("H", rng.dirichlet(np.ones(rank), n))
    plain = likelihood_of(problem).plain
    for _ in range(_UPDATES):
        descents, sums = problem.blocks.total(_update_mixtures, W, plain, problem.mixtures)
        W *= counted_over_expected(descents, sums)
        problem.clip(W)
    return W


def _update_mixtures(
    block: Block, W: Array, loss: Likelihood, mixtures: Factor
) -> tuple[Array, Array]:
    loss.multiply_mixtures(block, W, mixtures)
    return loss.pulls(block, W, mixtures.rank, False)
