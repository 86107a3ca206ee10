"""A scale for each sample: X ≈ WH diag(s) is an NMF, with its factors' sums taken out.

A hull or a least-squares volume needs the samples in one plane, so there each is divided by its
brightness. That is its projection on the mean sample, which keeps a mixture a mixture. Dividing
magnifies the noise of dark samples, so each is also weighted by its brightness.
"""

from dataclasses import replace

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.normal_equations import to_normal_equations
from bssmf._problem.problem import Decomposition, NoScale, Problem
from bssmf_kernels.layout import Array, pad

_DARKEST = 1e-3  # of the mean. A darker sample is taken for empty.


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

    divides = True

    def apply(self, problem: Problem) -> Problem:
        measured = Brightness()
        found = problem.blocks.gather(_projections, pad(problem.row_means[:, None]))
        found[found < _DARKEST] = 0
        if not found.any():
            raise ValueError(
                "sample_scale=True needs samples with a positive mean, such as spectra. Leave it "
                "out."
            )
        measured.weights, copies = found, problem.copies
        problem.blocks.total(Block.use_copies, copies * found, inverse_of(found))
        return replace(problem, scale=measured)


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


def inverse_of(brightness: Array | float) -> Array:
    return np.asarray((brightness > 0) / np.maximum(brightness, _DARKEST))


def _projections(block: Block, mean: Array) -> Array:
    problem = to_normal_equations(block.data.problems(mean, 1, by_column=True))
    norms = problem.matrix[:, 0]
    return np.asarray(problem.linear[:, 0] / np.where(norms > 0, norms, np.inf)).astype(block.dtype)
