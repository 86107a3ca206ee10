"""A loss that the kernels evaluate from its formulas: its value, and its first two derivatives."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.base import Matrix, Summary
from bssmf._data.sample_weights import Reweighting, WithCopies
from bssmf._problem.bounds import Bounds
from bssmf._problem.factor import Factor
from bssmf._problem.losses.base import Centring, Loss
from bssmf_kernels.layout import Array, Quadratic, Region, Wanted, pad

# A held-out entry is given at least this probability, as the tools for ancestry do. Otherwise the
# few that the fit thinks impossible would decide the score.
HELD_OUT_FLOOR = 1e-5
_LEAST_RATIO = 1e-2  # An update shrinks no more, so that one early accident can be undone.
_DEEP = 1e4  # counts, at whose root mean square float32 costs a thousandth of the loss


# Takes a block's H some Newton steps under a loss, and first to the data's size if that is asked.
FitMixtures = Callable[["Likelihood", int, bool], None]


class Likelihood(Loss):
    start_shrinkage = 0.5  # One sample's zeros would give other samples a likelihood of 0.

    floor = 0.0  # No prediction is taken to be nearer than this to a bound.
    weights: Array  # of each row, which turn the formula's value into nats

    @abstractmethod
    def __init__(self, bounds: Bounds, means: Array) -> None:
        """Choose the units. `means` are of the data's rows, or of the model's."""

    @classmethod
    def for_data(cls, summary: Summary, bounds: Bounds, centring: Centring) -> "Likelihood":
        return cls(bounds, summary.filled_means)

    @classmethod
    def for_basis(cls, W: Array, bounds: Bounds, centring: Centring) -> "Likelihood":
        return cls(bounds, W.mean(axis=1))

    @classmethod
    def needs_float64(cls, summary: Summary) -> bool:
        """An entry's loss is about 1, but a difference of terms as large as its count."""
        return bool(summary.squares_about(0.0).sum() > _DEEP**2 * summary.n_observed)

    @abstractmethod
    def saturated(self, rows: Array, values: Array) -> Array:
        """Return each entry's log-likelihood at a perfect fit."""

    def taylor_model(
        self, block: Block, W: Array, H: Array, rank: int, wanted: Wanted, *, by_column: bool
    ) -> Quadratic:
        factors, formula = (H, W) if by_column else (W, H), self.formula_for(block)
        return block.data.derivatives(
            formula, self.weights, *factors, rank, by_column=by_column, wanted=wanted
        )

    def formula_for(self, block: Block) -> Any:
        """Return one of `bssmf_kernels.losses`. A loss without one has its own `taylor_model`."""
        raise NotImplementedError

    def total(self, block: Block, W: Array, rank: int) -> float:
        """Return the loss of the block's H."""
        model = self.taylor_model(block, W, block.state.H, rank, Wanted.LOSS, by_column=True)
        return block.data.over_samples(model.constant)

    def observed_sums(self, block: Block, fixed: Array, *, by_column: bool) -> Array:
        """Return the sum of the fixed factor's rows over each row's entries."""
        return block.data.observed_sums(fixed, by_column=by_column)

    def exposures(self, block: Block, fixed: Array, *, by_column: bool) -> Array:
        """For counts: return those sums, in the units of the loss."""
        return np.asarray(self.observed_sums(block, fixed, by_column=by_column) * self.weights[0])

    def match_totals(self, block: Block, W: Array, rank: int, least: float) -> None:
        """Give each row of H the multiple of itself that predicts its column's total count."""
        H = block.state.H
        lacking = (H * self.descents(block, H, W, rank, by_column=True)).sum(axis=1)
        expected = (H * self.exposures(block, W, by_column=True)).sum(axis=1)
        H *= np.maximum(1 + lacking / np.where(expected > 0, expected, 1), 0)[:, None]
        np.maximum(H[:, :rank], least, out=H[:, :rank])

    def pulls(self, block: Block, W: Array, rank: int, by_column: bool) -> tuple[Array, Array]:
        """Return the descents and the exposures of the block's H, or else of W."""
        x, fixed = (block.state.H, W) if by_column else (W, block.state.H)
        descents = self.descents(block, x, fixed, rank, by_column=by_column)
        return descents, self.exposures(block, fixed, by_column=by_column)

    def multiply_mixtures(self, block: Block, W: Array, mixtures: Factor) -> None:
        """For counts: Lee and Seung's multiplicative update of H."""
        H, rank = block.state.H, mixtures.rank
        H *= counted_over_expected(*self.pulls(block, W, rank, True))
        if mixtures.simplex:
            H /= H.sum(axis=1, keepdims=True)
        np.maximum(H[:, :rank], mixtures.least or 1e-8, out=H[:, :rank])

    # These four are for a loss with parameters of its own, as in `parametric`.

    def begin(self, block: Block) -> None:
        """Give the parameters their first values."""

    def relearns(self, iteration: int) -> bool:
        return False

    def learn(self, blocks: Blocks, W: Array, rank: int, n_known: int) -> None:
        """Suit the parameters to W and the blocks' H."""

    def fit_alone(self, block: Block, W: Array, rank: int, fit: FitMixtures, steps: int) -> None:
        """Find each sample's H, and any parameter, from its own entries."""
        fit(self, steps, True)

    def solver_variances(self, means: Array, floor: float) -> Array:
        a, b, units = self.bounds.a[:, None], self.bounds.b[:, None], self.units
        found = self.variances(units.to_data(means), a, b).clip(0) * units.scale[:, None] ** 2
        return np.asarray(found + (floor * found.mean(axis=0) + 1e-30))

    def best_log_likelihood(self, blocks: Blocks, copies: Array | None = None) -> float:
        return blocks.total(_sum_saturated, self, copies)

    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        means = self.units.to_solver(blocks.summary.filled_means).astype(blocks.dtype)
        W = pad(means.clip(self.basis.lower, self.basis.upper)[:, None].repeat(rank, 1))
        if not mixtures.simplex:
            blocks.total(self.match_totals, W, rank, mixtures.lower[0])
        return blocks.total(self.total, W, rank)

    def held_out(self, blocks: Blocks, W: Array, H: Array) -> float:
        floored = copy.copy(self)
        floored.floor = HELD_OUT_FLOOR
        blocks.use_units(self.units)
        blocks.scatter("H", H)
        return blocks.total(floored.total, pad(self.units.to_solver(W)), W.shape[1])


def counted_over_expected(descents: Array, sums: Array) -> Array:
    """Return a multiplicative update's factors. The descent is the difference of the two."""
    ratio = descents / np.where(sums > 0, sums, 1).astype(descents.dtype)
    ratio += 1
    return np.maximum(ratio, _LEAST_RATIO, out=ratio)


def _sum_saturated(block: Block, likelihood: Likelihood, copies: Array | None) -> float:
    with np.errstate(all="ignore"):  # Values that are not observed may be anything.
        if copies is None:
            return block.data.sum_of(likelihood.saturated)
        weighted = WithCopies(block.data, Reweighting(copies[block.columns], None, {}))
        return Matrix.sum_of(cast(Matrix, weighted), likelihood.saturated)


def x_log_x(x: Array) -> Array:
    return np.asarray(x * np.log(np.where(x > 0, x, 1)))
