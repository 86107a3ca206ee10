"""Starts from given factors, or from one of them."""

from typing import NamedTuple

import numpy as np

from bssmf._problem.problem import Problem
from bssmf._problem.sample_scale import SampleScale
from bssmf._solvers.alternating import fill_mixtures
from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array


class Given(NamedTuple):
    """Factors in the data's units and the user's layout. One of them may be left to be found."""

    W: Array | None
    H: Array | None

    @property
    def rank(self) -> int:
        return len(self.H) if self.H is not None else np.asarray(self.W).shape[1]

    def __call__(self, problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
        """Under a scale, each component is brought to the data's size, and H makes up for that."""
        (W, H), known, rank = self, problem.sized_known, problem.rank
        softening, sizes = solver.softening, np.ones(rank)
        if W is None:  # The first step is then on W.
            assert H is not None
            problem.blocks.scatter("H", H.T + softening * (H.mean(axis=0) - H).T)
            return problem.feasible(problem.row_means[:, None].repeat(rank, axis=1))
        if scaled := isinstance(problem.scale, SampleScale):
            sums, means = W.sum(axis=0, dtype=np.float64), problem.blocks.summary.filled_means
            sizes = np.abs(means).sum() / np.where(sums > 0, sums, 1)
        sizes[: known.n_components] = known.sizes
        W = problem.units.to_solver(W * sizes)
        if H is None:
            W = problem.feasible(W + softening * (problem.row_means[:, None] - W))
            problem.blocks.total(fill_mixtures, rank, 1 / rank)
            known.hold_proportions(problem.blocks, problem.mixtures)
            solver.find_mixtures(problem, W)
            return W
        amounts = problem.scale.split(H.T / np.where(sizes > 0, sizes, 1))[0]
        problem.blocks.scatter("H", np.maximum(amounts, problem.mixtures.least))
        W = problem.feasible(W)
        if scaled:
            solver.adapt_mixtures(problem, W)
        return W
