"""Changes to the data before a fit or a fold-in, and the way back for the factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf_kernels.layout import Array

if TYPE_CHECKING:
    from bssmf._problem.problem import Problem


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
