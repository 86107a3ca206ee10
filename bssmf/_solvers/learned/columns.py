"""The passes of the learned prior over a block of columns."""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._solvers.learned.inference import (
    Factor,
    Inference,
    expected,
    expected_squares,
    reweighted,
    with_constants,
)
from bssmf._solvers.learned.noise import STRENGTHS, Residuals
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
    H, rank = block.state["H"], given.prior.rank
    given.move(block.data.problems(W, rank, by_column=True), block.state["features"], H)
    return block.data.problems(H, rank, by_column=False)


def _levels(block: Block, basis: Factor) -> Array | None:
    return None if basis.levels is None else block.state["levels"][:, 0]


def _problems(block: Block, basis: Factor, rank: int) -> Quadratic:
    return with_constants(
        expected(block.data, basis, rank, by_column=True), block.data, basis, True
    )


def _infer(
    block: Block, problem: Quadratic, basis: Factor, given: Inference
) -> tuple[Array, float, Residuals]:
    """Update H. Return its covariances, their mean log-determinant, and what is left to explain."""
    H, features = block.state["H"], block.state["features"]
    covariances, determinant = given.update(reweighted(problem, _levels(block, basis)), features, H)
    squares = np.maximum(expected_squares(problem, H, covariances), 0) / given.noise
    return covariances, determinant, Residuals(block.data.column_counts(), squares)


def update_mixtures(block: Block, basis: Factor, given: Inference, strength: float) -> Sweep:
    """Update the posterior of H and, unless `strength` is 0, the columns' levels of noise."""
    data, H, features, rank = (
        block.data,
        block.state["H"],
        block.state["features"],
        given.prior.rank,
    )
    strengths, bound = np.zeros(len(STRENGTHS)), 0.0
    if basis.levels is None:
        columns = expected(data, basis, rank, by_column=True)
        covariances, determinant = given.update(columns, features, H)
    else:
        covariances, determinant, left = _infer(block, _problems(block, basis, rank), basis, given)
        strengths = left.evidence()
        if strength:
            block.state["levels"][:, 0], bound = left.levels(strength), left.bound(strength)
    moments = Moments.of(features, block.state["gram"], H[:, :rank], covariances, determinant)
    mixtures = Factor(H, covariances, _levels(block, basis))
    rows = expected(data, mixtures, rank, by_column=False)
    if basis.levels is not None:
        rows = with_constants(rows, data, mixtures, False)
    return Sweep(rows, moments, row_losses(block, basis.means, rank), strengths, bound)


def row_losses(block: Block, W: Array, rank: int) -> Array:
    return gradient.losses(block.data.problems(block.state["H"], rank, by_column=False), W)


def finish_mixtures(block: Block, basis: Factor, given: Inference) -> tuple[Array, Array]:
    """Give H its optimum, and keep its covariances and squared residuals.

    Return the rows' losses, and the evidence for each strength of the prior on noise levels.
    """
    rank = given.prior.rank
    covariances, _, left = _infer(block, _problems(block, basis, rank), basis, given)
    block.state |= {"covariances": covariances, "squares": left.squares}
    return row_losses(block, basis.means, rank), left.evidence()


def take_covariances(block: Block, shared: bool) -> Array:
    covariances = block.state.pop("covariances")
    if shared:
        return covariances[: block.columns.start == 0]
    return covariances if len(covariances) == block.width else covariances.repeat(block.width, 0)


def take_squares(block: Block) -> Array:
    return block.state.pop("squares")


def infer_new(block: Block, basis: Factor, given: Inference, strength: float) -> None:
    """Move H to the posterior means of columns that the fit never saw."""
    rank = given.prior.rank
    if basis.levels is None:
        columns = expected(block.data, basis, rank, by_column=True)
        given.move(columns, block.state["features"], block.state["H"])
        return
    columns, block.state["levels"] = _problems(block, basis, rank), np.ones((block.width, 1))
    for _ in range(4):  # A level moves the mixture little, so it settles at once.
        block.state["levels"][:, 0] = _infer(block, columns, basis, given)[2].levels(strength)
