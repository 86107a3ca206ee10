"""`sample_weight`: a sample of weight k counts as k copies of itself."""

from dataclasses import replace

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.base import Summary
from bssmf._data.forms import as_matrix
from bssmf._data.normal_equations import to_normal_equations
from bssmf._data.pattern_vectors import pattern_product
from bssmf._problem.problem import Problem, Transform
from bssmf_kernels.layout import Array, pad


class AsCopies(Transform):
    """The summary then is that of the data with its copies, though its counts need not be whole."""

    def apply(self, problem: Problem) -> Problem:
        blocks, (shift, scale) = problem.blocks, problem.units
        blocks.total(Block.use_copies, problem.sample_weight)
        count, weight, sums, squares = blocks.total(_moments)
        count = np.where(blocks.summary.count > 0, count.clip(0), 0)
        mean = sums / np.where(weight > 0, weight, np.inf)
        share = count / np.where(weight > 0, weight, np.inf)
        blocks.summary = replace(
            blocks.summary,
            count=count,
            mean=(mean / scale + shift) * (count > 0),
            deviations=(squares - sums * mean).clip(0) * share / scale.astype(np.float64) ** 2,
            total_weight=float(weight.sum()),
        )
        return problem


def _moments(block: Block) -> tuple[Array, ...]:
    data, ones = block.data, pad(np.ones((block.width, 1)), block.dtype)
    rows = to_normal_equations(data.problems(ones, 1, by_column=False))
    parts = pattern_product(data, ones, by_column=False), rows.matrix, rows.linear
    firsts = (np.broadcast_to(part[:, 0], data.shape[0]).astype(np.float64) for part in parts)
    return *firsts, 2 * rows.constant


def count_as_copies(blocks: Blocks, copies: Array) -> None:
    """Weight data that is to be scored, and not fitted."""
    blocks.total(Block.use_copies, copies)
    blocks.summary = replace(blocks.summary, total_weight=blocks.total(_weight, copies))


def _weight(block: Block, copies: Array) -> float:
    ones = pad(np.ones((block.data.shape[0], 1)), block.dtype)
    sums = block.converted.observed_sums(ones, by_column=True)[:, 0]
    return float(np.sum(sums * copies[block.columns]))


def leave_out_of_the_extremes(blocks: Blocks, copies: Array) -> None:
    """A sample of weight 0 must not widen the default bounds."""
    if not copies.all():
        extremes = [one for one in blocks.each(_summary_of, np.flatnonzero(copies)) if one]
        seen = sum(extremes[1:], extremes[0])
        low, high = (
            np.where(seen.count > 0, ours, theirs)
            for ours, theirs in ((seen.low, blocks.summary.low), (seen.high, blocks.summary.high))
        )
        blocks.summary = replace(blocks.summary, low=low, high=high)


def _summary_of(block: Block, chosen: Array) -> Summary | None:
    own = block.own(chosen)
    return (
        as_matrix(block.data.part(own, by_column=True), None, "zero").summary if len(own) else None
    )
