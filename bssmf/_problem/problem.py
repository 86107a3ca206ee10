"""All that a solver sees: the data, a loss, what is asked of each factor, and the transforms."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._common.lazy import cached_property
from bssmf._data.base import Units
from bssmf._data.features import Described
from bssmf._problem.adapters import Coupling
from bssmf._problem.bounds import Bounds
from bssmf._problem.factor import Factor, Known, mixture_region
from bssmf._problem.penalties import Penalty
from bssmf._problem.simplices import Simplices
from bssmf_kernels.layout import Array, pad

if TYPE_CHECKING:
    from bssmf._problem.losses import Loss


Decomposition = tuple[Array, Array, Array | None]  # W, a row of H for each sample, and any scales


class Transform:
    """By itself it changes nothing."""

    def apply(self, problem: Problem) -> Problem:
        """Change what the blocks give, and return the problem with what was measured on the way."""
        return problem

    def undo(self, problem: Problem, factors: Decomposition) -> Decomposition:
        return factors


class NoScale(Transform):
    """All samples have one size, or else H holds their sizes, as in `nmf`."""

    divides = False  # each sample by its brightness, so that all lie in one plane
    weights: Any = 1.0  # which make up for that

    def empty_columns(self, blocks: Blocks) -> Array:
        return np.asarray(blocks.column_counts == 0)

    @staticmethod
    def is_empty(block: Block) -> Array:
        return np.asarray(block.data.column_counts() == 0)

    def split(self, amounts: Array) -> tuple[Array, Array | None]:
        """Return rows of H, and the scales."""
        return amounts, None


class ToUnits(Transform):
    """Shift and scale each row, as the loss asks."""

    def apply(self, problem: Problem) -> Problem:
        problem.blocks.use_units(problem.units)
        return problem

    def undo(self, problem: Problem, factors: Decomposition) -> Decomposition:
        """A row or a column without entries, features or neighbours gets the average."""
        box, (W, H, _) = problem.loss.bounds.of_basis, factors
        W, empty = box.to_data(W, problem.units), problem.blocks.summary.count == 0
        exact = problem.bounds.of_basis  # Where a = b, single precision may have no number between.
        rounded = np.flatnonzero((exact.a != box.a) | (exact.b != box.b))
        W[rounded] = W[rounded].clip(exact.a[rounded, None], exact.b[rounded, None])
        if empty.any() and problem.row_features is None and not problem.fills_empty_rows:
            average = W[~empty].mean(axis=0, dtype=np.float64)
            W[empty] = np.clip(average, exact.a[empty, None], exact.b[empty, None])
        problem.sized_known.write_components(W, H)
        empty = problem.empty_columns
        filled = problem.column_features is not None or problem.coupling
        if empty.any() and not empty.all() and not filled:
            H[empty] = H[~empty].mean(axis=0, dtype=np.float64)
        return W, H, None


class Budget(NamedTuple):
    """How long a solver goes on. None leaves that to the solver."""

    max_iter: int | None = None
    inner_iter: int | None = None
    tol: float | None = None


@dataclass(frozen=True)
class Problem:
    """A solver is given it once it is `transformed`."""

    blocks: Blocks
    loss: Loss
    rank: int
    model: str = "bssmf"  # which says where H lies, in the solver
    known: Known = field(default_factory=Known)
    scale: NoScale = field(default_factory=NoScale)
    penalty_W: Penalty | None = None
    penalty_H: Penalty | None = None
    row_features: Described | None = None
    column_features: Described | None = None
    simplices: Array | None = None  # a number for each row. Those that share one sum to 1 in W.
    sample_weight: Array | None = None
    budget: Budget = field(default_factory=Budget)
    transforms: tuple[Transform, ...] = (ToUnits(),)
    fixed_W: Array | None = None  # in the data's units, where only H is sought
    is_subsample: bool = False  # of a larger problem, for which its fit is a start
    result_bounds: Bounds | None = None  # if the result is wanted in a higher precision
    extremes: Array | None = None  # the W at which a volume penalty was weighed, if any
    coupling: Coupling | None = None  # a further penalty on H, which needs all of it
    fills_empty_rows: bool = False  # A penalty says what a row without entries gets.

    def transformed(self) -> Problem:
        """Have the blocks give the data as a solver needs it."""
        problem = self
        for transform in self.transforms:
            problem = transform.apply(problem)
        return problem

    def for_the_user(self, W: Array, H: Array) -> Decomposition:
        """Undo the transforms on a solver's unpadded factors. They commute."""
        if (dtype := self.bounds.a.dtype) != H.dtype:
            W, H = W.astype(dtype), H.astype(dtype)
            if self.mixtures.simplex and not self.scale.divides:  # Or H holds amounts.
                H /= H.sum(axis=1, keepdims=True)
        factors: Decomposition = W, H, None
        for transform in self.transforms:
            factors = transform.undo(self, factors)
        self.known.write_proportions(factors[1])
        return factors

    def at_rank(self, rank: int) -> Problem:
        """Return the problem with another number of components, and without penalties."""
        return replace(
            self, rank=rank, penalty_W=None, penalty_H=None, coupling=None, extremes=None
        )

    @cached_property
    def basis(self) -> Factor:
        """What is asked of W."""
        region = self.known.hold_components(self.loss.basis, self.rank)
        groups = None if self.simplices is None else Simplices.of(self.simplices, self.units)
        return Factor(region, self.rank, self.penalty_W, groups)

    @cached_property
    def mixtures(self) -> Factor:
        """What is asked of H. Its floor protects the update of W, or else spares tiny samples."""
        least = self.loss.least_mixture ** (1 if self.all_of_W is None else 2)
        return Factor(
            mixture_region(self.model, self.blocks.dtype, least), self.rank, self.penalty_H
        )

    @property
    def bounds(self) -> Bounds:
        """Those of the result."""
        return self.result_bounds or self.loss.bounds

    @property
    def units(self) -> Units:
        return self.loss.units

    @cached_property
    def sized_known(self) -> Known:
        return self.known.sized_for(self.blocks.summary, self.model, self.rank)

    @cached_property
    def all_of_W(self) -> Array | None:
        """W in the data's units, at the sizes that the solver gives it, if none of it is free."""
        if self.known.n_components < self.rank:
            return self.fixed_W
        return self.sized_known.sized_components(self.blocks.dtype)

    @cached_property
    def empty_columns(self) -> Array:
        """Mark the samples that say nothing of their proportions."""
        return self.scale.empty_columns(self.blocks)

    @cached_property
    def copies(self) -> Array:
        """What each sample counts for in the solver: 0 without entries."""
        given = 1 if self.sample_weight is None else self.sample_weight
        weights = given * self.scale.weights * (self.blocks.column_counts > 0)
        return np.asarray(weights, self.blocks.dtype)

    @property
    def sample_count(self) -> float:
        """The number of samples that have entries, with their copies. Brightness averages 1."""
        return float(self.copies.sum(dtype=np.float64))

    @property
    def penalised(self) -> bool:
        return bool(self.penalty_W or self.penalty_H or self.coupling)

    def clip(self, W: Array) -> Array:
        """Move a padded W into its box, in place. Known components go to their values."""
        own = W[:, : self.rank]
        for clip, bound in zip((np.maximum, np.minimum), self._box, strict=True):
            if bound is not None:
                # A bound of 0 leaves the padding as it is, and whole rows are quicker.
                part = own if bound.any() else W
                clip(part, bound, out=part)
        self.basis.project_groups(W)
        if self.known.W is not None:
            own[:, : self.known.n_components] = self._known_components
        return W

    def feasible(self, W: Array) -> Array:
        """Return the nearest feasible W to an unpadded one, padded."""
        return self.clip(pad(W, self.blocks.dtype))

    @cached_property
    def _box(self) -> list[Array | None]:
        """The lower and the upper bound, as a column, or one number, or None for no bound."""
        bounds = self.basis.region.lower, self.basis.region.upper
        short = (one[:1] if (one == one[0]).all() else one for one in bounds)
        return [one[:, None] if np.isfinite(one).any() else None for one in short]

    @cached_property
    def _known_components(self) -> Array:
        values = self.units.to_solver(self.sized_known.sized_components(self.blocks.dtype))
        return values.clip(self.basis.region.lower[:, None], self.basis.region.upper[:, None])

    def columns(self, chosen: Array) -> Array:
        """Return some columns of X as rows, with the row's mean where an entry is missing."""
        found = self.blocks.gather(Block.dense, chosen, self.blocks.shape[0])
        if not self.blocks.gap_free:
            np.copyto(found, self.row_means, where=np.isnan(found))
        found[self.copies[chosen] == 0] = self.row_means
        return found

    @cached_property
    def row_means(self) -> Array:
        return self.units.to_solver(self.blocks.summary.filled_means).astype(self.blocks.dtype)

    @cached_property
    def resolution(self) -> float:
        return self.loss.resolution(self.blocks.summary)
