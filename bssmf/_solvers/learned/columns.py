"""The passes of the learned prior over a block of columns."""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.factor import EXACT, Factor
from bssmf._solvers.learned.inference import (
    FactorPosterior,
    Inference,
    expected,
    expected_squares,
    make_feasible,
    reweighted,
    with_constants,
)
from bssmf._solvers.learned.noise import STRENGTHS, Residuals
from bssmf._solvers.learned.pattern import keep_features
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.prior import Moments
from bssmf_kernels import gradient
from bssmf_kernels.layout import Array, Quadratic


class Sweep(NamedTuple):
    """What a pass over the columns adds up."""

    rows: Quadratic
    moments: Moments
    losses: Array
    strengths: Array  # the evidence for each strength of the prior on the columns' noise levels
    bound: float  # what those levels add to the evidence bound


def estimate_mixtures(block: Block, W: Array, given: Inference) -> Quadratic:
    """Update H as a point estimate, and return W's problems."""
    H, rank = block.state.H, given.prior.rank
    given.move(block.data.problems(W, rank, by_column=True), block.state.features, H)
    return block.data.problems(H, rank, by_column=False)


def _levels(block: Block, basis: FactorPosterior) -> Array | None:
    return None if basis.levels is None else block.state.levels[:, 0]


def _problems(block: Block, basis: FactorPosterior, rank: int) -> Quadratic:
    return with_constants(
        expected(block.data, basis, rank, by_column=True), block.data, basis, True
    )


def _infer(
    block: Block, problem: Quadratic, basis: FactorPosterior, given: Inference
) -> tuple[Array, float, Residuals]:
    """Update H. Return its covariances, their mean log-determinant, and what is left to explain."""
    H, features = block.state.H, block.state.features
    covariances, determinant = given.update(reweighted(problem, _levels(block, basis)), features, H)
    squares = np.maximum(expected_squares(problem, H, covariances), 0) / given.noise
    return covariances, determinant, Residuals(block.data.column_counts(), squares)


def update_mixtures(
    block: Block, basis: FactorPosterior, given: Inference, strength: float
) -> Sweep:
    """Update the posterior of H and, unless `strength` is 0, the columns' levels of noise."""
    data, H, features = block.data, block.state.H, block.state.features
    rank = given.prior.rank
    strengths, bound = np.zeros(len(STRENGTHS)), 0.0
    if basis.levels is None:
        columns = expected(data, basis, rank, by_column=True)
        covariances, determinant = given.update(columns, features, H)
    else:
        covariances, determinant, left = _infer(block, _problems(block, basis, rank), basis, given)
        strengths = left.evidence()
        if strength:
            block.state.levels[:, 0], bound = left.levels(strength), left.bound(strength)
    moments = Moments.of(features, block.state.feature_gram, H[:, :rank], covariances, determinant)
    mixtures = FactorPosterior(H, covariances, _levels(block, basis))
    rows = expected(data, mixtures, rank, by_column=False)
    if basis.levels is not None:
        rows = with_constants(rows, data, mixtures, False)
    return Sweep(rows, moments, row_losses(block, basis.means, rank), strengths, bound)


def row_losses(block: Block, W: Array, rank: int) -> Array:
    return gradient.losses(block.data.problems(block.state.H, rank, by_column=False), W)


def finish_mixtures(block: Block, basis: FactorPosterior, given: Inference) -> tuple[Array, Array]:
    """Give H its optimum, and keep its covariances and squared residuals.

    Return the rows' losses, and the evidence for each strength of the prior on noise levels.
    """
    rank = given.prior.rank
    covariances, _, left = _infer(block, _problems(block, basis, rank), basis, given)
    block.state.covariances, block.state.scratch = covariances, left.squares
    return row_losses(block, basis.means, rank), left.evidence()


def take_covariances(block: Block, shared: bool) -> Array:
    covariances = block.state.covariances
    del block.state.covariances
    if shared:
        return covariances[: block.columns.start == 0]
    return covariances if len(covariances) == block.width else covariances.repeat(block.width, 0)


def take_squares(block: Block) -> Array:
    return block.state.take_scratch()


def infer_new(
    block: Block, W: Array, mixtures: Factor, average: Array, posterior: Posterior
) -> Array:
    """Move H to the posterior means of new columns. Return those of the ones without entries."""
    state, side, levels = block.state, posterior.column_side, posterior.levels
    keep_features(block, posterior.projection, side.width if side else 0)
    given = Inference(posterior.column_prior, posterior.noise, mixtures, EXACT)
    if levels and levels.weigh_entries:
        basis = FactorPosterior(W, posterior.row_covariances, levels.rows)
        problems, state.levels = _problems(block, basis, mixtures.rank), np.ones((block.width, 1))
        for _ in range(4):  # A level moves the mixture little, so it settles at once.
            state.levels[:, 0] = _infer(block, problems, basis, given)[2].levels(levels.strength)
    else:
        basis = FactorPosterior(W, posterior.row_covariances)
        problems = expected(block.data, basis, mixtures.rank, by_column=True)
        given.move(problems, state.features, state.H)
    if side is None:
        return average
    empty = block.data.column_counts() == 0
    return make_feasible(side.means(state.side[empty, : side.width]), mixtures.region)
