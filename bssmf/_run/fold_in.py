"""H for new columns, with W fixed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.factor import Factor
from bssmf._problem.losses import Loss
from bssmf._problem.problem import Problem
from bssmf._run.solve import Runs
from bssmf._solvers.alternating import fill_mixtures
from bssmf._solvers.learned.posterior import Posterior
from bssmf_kernels.layout import Array, pad


class NewColumns(NamedTuple):
    H: Array  # a row for each
    empty: Array  # those that say nothing of their proportions, and got the average
    all_zero: Array  # those of them that have a scale of 0
    loss: Loss  # with what was learned of them


def fold_in(posed: Problem, runs: Runs, average: Array, posterior: Posterior | None) -> NewColumns:
    """The problem has a `fixed_W`, and `average` is the fit's mean row of H."""
    blocks, solver, fixed = posed.blocks, runs.solver, posed.fixed_W
    assert fixed is not None
    posed.loss.check(blocks.summary)
    solver.check_memory(blocks.shape, blocks.dtype, posed.rank, blocks)

    def whole_fold_in() -> NewColumns:
        problem = posed.transformed()
        W = pad(problem.units.to_solver(fixed), blocks.dtype)
        function, more = solver.fold_in(problem, W, posterior, runs.rng)
        given = problem.scale.is_empty, function, W, problem.mixtures, average, *more
        parts = zip(*blocks.each(_fold_in_block, *given), strict=True)
        neutral, empty, zero = map(np.concatenate, parts)
        for finish in runs.finishers:
            finish(problem, solver, W)
        H = blocks.fetch("H", problem.rank)
        H[empty] = neutral
        return NewColumns(H, empty, zero, problem.loss.after_a_run(blocks))

    return blocks.run(whole_fold_in)


def _fold_in_block(
    block: Block,
    is_empty: Callable[[Block], Array],
    fit: Callable[..., Array],
    W: Array,
    mixtures: Factor,
    average: Array,
    *more: Any,
) -> tuple[Array, Array, Array]:
    """Return the H of the empty columns, where they are, and which of them have entries."""
    fill_mixtures(block, mixtures.rank, average)
    neutral = fit(block, W, mixtures, average, *more)
    H, empty = block.state.H[:, : mixtures.rank], is_empty(block)
    H[empty] = neutral
    return H[empty], empty, empty & (block.data.column_counts() > 0)
