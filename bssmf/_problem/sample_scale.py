"""A scale for each sample: X ≈ WH diag(s) is an NMF, with its factors' sums taken out.

A hull or a least-squares volume needs the samples in one plane, so there each is divided by its
brightness. That is its projection on the mean sample, which keeps a mixture a mixture. Dividing
magnifies the noise of dark samples, so each is also weighted by its brightness. X itself is not
changed: the problems that it gives are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.complete import gram
from bssmf._data.normal_equations import to_normal_equations
from bssmf._problem.transforms import Decomposition, Transform
from bssmf_kernels.layout import Array, Quadratic, empty, pack, pad

if TYPE_CHECKING:
    from bssmf._problem.problem import Problem

_DARKEST = 1e-3  # of the mean. A darker sample is taken for empty.


class NoScale(Transform):
    """All samples have one size, or else H holds their sizes, as in `nmf`."""

    brightness: Array | None = None  # of each sample, if they are divided by it

    def empty_columns(self, blocks: Blocks) -> Array:
        return np.asarray(blocks.column_counts == 0)

    @staticmethod
    def is_empty(block: Block) -> Array:
        return np.asarray(block.data.column_counts() == 0)

    def divided(self, samples: Array, chosen: Array) -> Array:
        """Return the chosen samples, which are rows here, as the solver sees them."""
        return samples

    def split(self, amounts: Array) -> tuple[Array, Array | None]:
        """Return rows of H, and the scales."""
        return amounts, None


class SampleScale(NoScale):
    def empty_columns(self, blocks: Blocks) -> Array:
        return blocks.gather(self.is_empty)

    @staticmethod
    def is_empty(block: Block) -> Array:
        """Mark the columns of zeros too. The block must not be centred."""
        # With irregular weights, values of both signs do not cancel.
        return np.asarray(column_sums(block, 2 + np.sin(np.arange(block.data.shape[0]))) == 0)

    def split(self, amounts: Array) -> tuple[Array, Array | None]:
        return proportions_and_scale(amounts)

    def undo(self, problem: Problem, factors: Decomposition) -> Decomposition:
        """Give the free columns of W one sum: the loss's own, or else that of the known ones.

        Without either, the scales average 1. A dead band is no part of a share.
        """
        (W, H, _), n_known, loss = factors, problem.known.n_components, problem.loss
        sums, common = (W.T * loss.row_scales).sum(axis=1, dtype=np.float64), loss.component_sum
        # H holds shares only if the free components have the known ones' size.
        if not common or np.abs(sums[:n_known] / common - 1).max(initial=0) > 0.05:
            mean = np.average(H.astype(np.float64), axis=0, weights=problem.sample_weight)
            common = float(sums[:n_known].mean() if n_known else mean @ sums)
        sizes = np.where(sums > 0, sums / (common or 1.0), 0.0)
        sizes[:n_known] = 1
        shapes = np.where(sizes > 0, W / np.where(sizes > 0, sizes, 1), common / len(W))
        H, scale = proportions_and_scale((H * sizes).astype(H.dtype))
        if (empty := problem.empty_columns).any():
            scale[empty & (problem.blocks.column_counts > 0)] = 0
        return shapes.astype(W.dtype), H, scale


class Brightness(SampleScale):
    """Each sample is divided by its brightness, which is 0 for an empty one."""

    def apply(self, problem: Problem) -> Problem:
        measured = Brightness()
        found = problem.blocks.gather(_projections, pad(problem.row_means[:, None]))
        found[found < _DARKEST] = 0
        if not found.any():
            raise ValueError(
                "sample_scale=True needs samples with a positive mean, such as spectra. Leave it "
                "out."
            )
        measured.brightness = found
        problem.blocks.scatter("brightness", found[:, None], Division)
        return replace(problem, scale=measured)

    def divided(self, samples: Array, chosen: Array) -> Array:
        assert self.brightness is not None
        brightness = self.brightness[chosen, None]
        return np.where(brightness == 0, np.nan, samples * inverse_of(brightness))


class Division:
    """What a block keeps where samples are divided by their brightness."""

    brightness: Array | None = None
    losses: Array | None = None  # of each row of X at 0, after the division


def proportions_and_scale(amounts: Array) -> tuple[Array, Array]:
    """Split each row of amounts into its shares and its sum. A row of zeros gets equal shares."""
    scale = amounts.sum(axis=1, dtype=np.float64)
    shares = np.where(scale[:, None] > 0, amounts, 1.0)
    shares = shares / shares.sum(axis=1, dtype=np.float64, keepdims=True)
    return shares.astype(amounts.dtype), scale.astype(amounts.dtype)


def column_sums(block: Block, weights: Array) -> Array:
    """Return the weighted sums of the entries, in the solver's units."""
    factor = pad(weights[:, None], block.dtype)
    return block.data.centred_product(factor, 1, 0 * factor[:, 0], by_column=True)[:, 0]


def has_a_hull(blocks: Blocks, sample_scale: bool) -> bool:
    """Say whether X is complete. Under a scale, a sample may be wholly missing: it is dark."""
    if blocks.gap_free or not sample_scale or blocks.summary.weighted:
        return blocks.gap_free_unweighted
    return bool(np.isin(blocks.column_counts, (0, blocks.shape[0])).all())


def inverse_of(brightness: Array) -> Array:
    return np.asarray((brightness > 0) / np.maximum(brightness, _DARKEST))


def _projections(block: Block, mean: Array) -> Array:
    problem = to_normal_equations(block.data.problems(mean, 1, by_column=True))
    norms = problem.matrix[:, 0]
    return np.asarray(problem.linear[:, 0] / np.where(norms > 0, norms, np.inf)).astype(block.dtype)


def column_problems(block: Block, W: Array, rank: int) -> Quadratic:
    """Return the problem of each row of H. For divided samples, its `constant` is not right."""
    problem = block.data.problems(W, rank, by_column=True)
    if (brightness := block.state.of(Division).brightness) is None:
        return problem
    problem = problem if len(problem.linear) else to_normal_equations(problem)
    problem.linear[:] *= inverse_of(brightness[:, :1])
    return problem


def row_problems(block: Block, H: Array, rank: int) -> Quadratic:
    data, division = block.data, block.state.of(Division)
    if division.brightness is None:
        return data.problems(H, rank, by_column=False)
    brightness = division.brightness[:, :1]
    if division.losses is None:
        division.losses = data.half_squares(inverse_of(brightness[:, 0]), by_column=False)
    lit = H if brightness.all() else pad(H * (brightness > 0))
    linear_part = data.problems(lit, rank, by_column=False)
    fixed = np.multiply(linear_part.fixed, np.sqrt(brightness), out=empty(H.shape, H.dtype))
    quadratic_part = linear_part._replace(fixed=fixed, constant=division.losses)
    if len(linear_part.matrix):  # Complete data: its product is the linear term already.
        return to_normal_equations(
            quadratic_part._replace(matrix=pack(gram(quadratic_part.fixed, rank), data.dtype))
        )
    return to_normal_equations(quadratic_part)._replace(
        linear=to_normal_equations(linear_part).linear
    )
