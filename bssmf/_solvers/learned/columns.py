"""The passes of the learned prior over a block of columns."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._data.complete import gram
from bssmf._data.normal_equations import without_entries
from bssmf._problem.factor import EXACT, Factor
from bssmf._solvers.learned.inference import FactorPosterior, Inference, make_feasible, reweighted
from bssmf._solvers.learned.noise import STRENGTHS, NoiseLevels, Residuals
from bssmf._solvers.learned.pattern import PriorState, features_from, keep_features
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.prior import Moments
from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import CSR, Array, Quadratic, pack, padded_width


class Sweep(NamedTuple):
    """What a pass over the columns adds up."""

    rows: Quadratic
    moments: Moments
    losses: Array
    strengths: Array  # the evidence for each strength of the prior on the columns' noise levels
    bound: float  # what those levels add to the evidence bound


class _Columns(NamedTuple):
    H: Array
    features: Array
    counts: Array

    @classmethod
    def of(cls, block: Block) -> "_Columns":
        return cls(block.state.H, block.state.of(PriorState).features, block.data.column_counts())


def centre_zeros(block: Block, rank: int) -> None:
    """On the simplex, a start may have left rows of zeros, which no step can begin from."""
    H = block.state.H
    H[~H.any(axis=1), :rank] = 1 / rank


def estimate_mixtures(block: Block, W: Array, given: Inference) -> Array:
    """Update H as a point estimate, and return HHᵀ."""
    H, basis = block.state.H, FactorPosterior(W, W[:0])
    problem = given.problems(block.data, basis, H, by_column=True, constants=False)
    given.move(problem, block.state.of(PriorState).features, H)
    return gram(H, given.prior.rank)


def rows_at_estimate(
    block: Block, W: Array, given: Inference | None, of_rows: Inference
) -> Quadratic:
    """Return W's problems at H, which is estimated first if its inference is `given`."""
    if given is not None:
        estimate_mixtures(block, W, given)
    mixtures = FactorPosterior(block.state.H, W[:0])
    return of_rows.problems(block.data, mixtures, W, by_column=False, constants=False)


def _levels(block: Block, basis: FactorPosterior) -> Array | None:
    return None if basis.levels is None else block.state.of(PriorState).levels[:, 0]


def _problems(
    block: Block, basis: FactorPosterior, given: Inference, constants: bool = True
) -> Quadratic:
    return given.problems(block.data, basis, block.state.H, by_column=True, constants=constants)


def _infer(
    problem: Quadratic, given: Inference, columns: _Columns, levels: Array | None
) -> tuple[Array, float, Residuals]:
    """Update H. Return its covariances, their mean log-determinant, and what is left to explain."""
    H, features, counts = columns
    covariances, determinant = given.update(reweighted(problem, levels), features, H)
    squares = given.squares(problem, FactorPosterior(H, covariances))
    return covariances, determinant, Residuals(counts, np.maximum(squares, 0) / given.noise)


def _infer_block(
    block: Block, basis: FactorPosterior, given: Inference
) -> tuple[Array, float, Residuals]:
    return _infer(_problems(block, basis, given), given, _Columns.of(block), _levels(block, basis))


def update_mixtures(
    block: Block, basis: FactorPosterior, given: Inference, of_rows: Inference, strength: float
) -> Sweep:
    """Update the posterior of H and, unless `strength` is 0, the columns' levels of noise."""
    data, H, state = block.data, block.state.H, block.state.of(PriorState)
    features = state.features
    rank, levelled = given.prior.rank, basis.levels is not None
    strengths, bound = np.zeros(len(STRENGTHS)), 0.0
    if not levelled:
        covariances, determinant = given.update(_problems(block, basis, given, False), features, H)
    else:
        covariances, determinant, left = _infer_block(block, basis, given)
        strengths = left.evidence()
        if strength:
            block.state.of(PriorState).levels[:, 0], bound = (
                left.levels(strength),
                left.bound(strength),
            )
    mixtures = FactorPosterior(H, covariances, _levels(block, basis), given.frame)
    moments = Moments.of(
        features,
        block.state.of(PriorState).feature_gram,
        H[:, :rank],
        mixtures.mean_covariance(rank, data.copies),
        determinant,
        data.copies,
    )
    rows = of_rows.problems(data, mixtures, basis.means, by_column=False, constants=levelled)
    return Sweep(rows, moments, row_losses(block, basis.means, rank), strengths, bound)


def row_losses(block: Block, W: Array, rank: int) -> Array:
    return losses_at(block.data.problems(block.state.H, rank, by_column=False), W)


def finish_mixtures(block: Block, basis: FactorPosterior, given: Inference) -> tuple[Array, Array]:
    """Give H its optimum, and keep its covariances and squared residuals.

    Return the rows' losses, and the evidence for each strength of the prior on noise levels.
    """
    for _ in range(given.final_steps):
        covariances, _, left = _infer_block(block, basis, given)
    block.state.of(PriorState).covariances, block.state.scratch = covariances, left.squares
    return row_losses(block, basis.means, given.prior.rank), left.evidence()


def take_covariances(block: Block, shared: bool) -> Array:
    covariances = block.state.of(PriorState).covariances
    del block.state.of(PriorState).covariances
    if shared:
        return covariances[: block.columns.start == 0]
    return covariances if len(covariances) == block.width else covariances.repeat(block.width, 0)


def take_squares(block: Block) -> Array:
    return block.state.take_scratch()


def infer_new(
    block: Block, W: Array, mixtures: Factor, average: Array, posterior: Posterior
) -> Array:
    """Move H to the posterior means of new columns. Return those of the ones without entries."""
    side, levels = posterior.column_side, posterior.weighing_levels
    keep_features(block, posterior.projection, side.width if side else 0)
    given = _inference_for_new(posterior, mixtures)
    basis = FactorPosterior(W, posterior.row_covariances, levels and levels.rows)
    _settle(_problems(block, basis, given, levels is not None), given, _Columns.of(block), levels)
    if side is None:
        return average
    empty = block.data.column_counts() == 0
    return make_feasible(
        side.means(block.state.of(PriorState).side[empty, : side.width]), mixtures.region
    )


def infer_listed(lines: CSR, W: Array, mixtures: Factor, posterior: Posterior) -> Array:
    """The same, at a cost that follows the entries, for lines without side information.

    Each line is a column with entries. Their values and W are in the data's units.
    """
    rank, counts = mixtures.rank, lines.pointer[1:] - lines.pointer[:-1]
    levels, projection, n = posterior.weighing_levels, posterior.projection, len(counts)
    shape = n, padded_width(rank)
    H, linear = np.zeros(shape, W.dtype), np.zeros(shape, W.dtype)
    matrix = np.empty((n, posterior.row_covariances.shape[1]), W.dtype)
    constant, sums = np.empty(n), np.empty((n, projection.vectors.shape[1]))
    for j, (start, stop) in enumerate(pairwise(lines.pointer.tolist())):
        rows = lines.indices[start:stop].astype(np.intp)
        shift, scale = posterior.units.shift[rows], posterior.units.scale[rows]
        w, x = (W.take(rows, 0).T - shift) * scale, (lines.values[start:stop] - shift) * scale
        ones = np.ones(len(rows), W.dtype)
        weights = (1 / levels.rows[rows]).astype(W.dtype) if levels else ones
        covariances = posterior.row_covariances.take(rows, 0, mode="clip")  # All may share one.
        weighted = w * weights
        matrix[j] = pack(weighted @ w.T) + weights @ covariances
        linear[j, :rank], constant[j] = weighted @ x, (weights * x) @ x / 2
        sums[j] = ones @ projection.vectors.take(rows, 0)
    H[:, :rank] = 1 / rank
    columns = _Columns(H, features_from(counts, projection.counts, sums), counts)
    problem = without_entries(constant, matrix, linear, rank)
    _settle(problem, _inference_for_new(posterior, mixtures), columns, levels)
    return H[:, :rank]


def _inference_for_new(posterior: Posterior, mixtures: Factor) -> Inference:
    return Inference(posterior.column_prior, posterior.noise, mixtures, EXACT, 1.0, None)


def _settle(
    problem: Quadratic, given: Inference, columns: _Columns, levels: NoiseLevels | None
) -> None:
    if levels is None:
        given.move(problem, columns.features, columns.H)
        return
    own = np.ones(len(columns.H))
    for _ in range(4):  # A level moves the mixture little, so it settles at once.
        own = _infer(problem, given, columns, own)[2].levels(levels.strength)
