"""The start for counts: multiplicative updates (Lee and Seung), from random factors.

They cost a fraction of a Newton step, and their slow steps let the components part well.
"""

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.losses import Terms
from bssmf._problem.task import Task
from bssmf_kernels.layout import Array, Region

_UPDATES = 20
_LEAST_RATIO = 1e-2  # An update shrinks no more, so that one early accident can be undone.


def multiplicative_start(task: Task, rng: np.random.Generator) -> Array:
    """Leave H in the blocks, and return W."""
    (m, n), rank = task.blocks.shape, task.rank
    W = task.feasible(task.row_means[:, None] * rng.uniform(0.5, 1.5, (m, rank)))
    task.blocks.scatter("H", rng.dirichlet(np.ones(rank), n))
    for _ in range(_UPDATES):
        gradients, sums = task.blocks.total(_update_mixtures, W, task.terms, task.mixtures)
        W *= _ratio(gradients, sums)
        task.clip(W)
    return W


def _ratio(gradients: Array, sums: Array) -> Array:
    """Return what was counted over what was expected. The gradient is their difference."""
    ratio = gradients / np.where(sums > 0, -sums, 1).astype(gradients.dtype)
    ratio += 1
    return np.maximum(ratio, _LEAST_RATIO, out=ratio)


def _sums(block: Block, fixed: Array, terms: Terms, *, by_column: bool) -> Array:
    return np.asarray(block.data.observed_sums(fixed, by_column=by_column) * terms.weights[0])


def _update_mixtures(block: Block, W: Array, terms: Terms, region: Region) -> tuple[Array, Array]:
    H = block.state["H"]
    near = terms.near(block, W, H, by_column=True, wanted="gradients")
    H *= _ratio(near.gradients, _sums(block, W, terms, by_column=True))
    if region.simplex:
        H /= H.sum(axis=1, keepdims=True)
    np.maximum(H[:, : terms.rank], region.lower[0] or 1e-8, out=H[:, : terms.rank])
    near = terms.near(block, W, H, by_column=False, wanted="gradients")
    return near.gradients, _sums(block, H, terms, by_column=False)


def match_totals(block: Block, W: Array, terms: Terms, region: Region) -> None:
    """Give each row of H the multiple of itself that predicts its column's total."""
    H = block.state["H"]
    near = terms.near(block, W, H, by_column=True, wanted="gradients")
    gap, expected = (
        (H * part).sum(axis=1) for part in (near.gradients, _sums(block, W, terms, by_column=True))
    )
    H *= np.maximum(1 - gap / np.where(expected > 0, expected, 1), 0)[:, None]
    np.maximum(H[:, : terms.rank], region.lower[0], out=H[:, : terms.rank])
