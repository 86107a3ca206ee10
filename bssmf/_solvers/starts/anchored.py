"""The start beside known components or proportions: the free components go far from the known."""

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.task import Task
from bssmf._solvers.base import Solver
from bssmf._solvers.starts.clusters import spread_out
from bssmf_kernels.layout import Array

_LARGEST_SAMPLE = 1 << 22  # entries
_FIRST_STEPS = 2


def beside_the_known(task: Task, solver: type[Solver], rng: np.random.Generator) -> Array:
    (m, n), rank, known = task.blocks.shape, task.rank, task.settings.known
    W = task.feasible(task.row_means[:, None].repeat(rank, axis=1))
    placed = np.arange(rank) < known.n_components
    if known.H is not None:
        shares = np.nan_to_num(known.H.T)
        task.blocks.scatter("H", shares)
        used = ~placed & (shares.sum(axis=0) > 0)
        offsets = task.blocks.total(_weighted_sums, rank, task.row_means)[:, :rank]
        W[:, :rank][:, used] += offsets[:, used] / shares.sum(axis=0)[used]
        placed |= used
    if not placed.all():
        size = min(n, 20 * rank, max(rank, _LARGEST_SAMPLE // m))
        points = np.r_[
            W[:, :rank][:, placed].T, task.columns(np.sort(rng.choice(n, size, replace=False)))
        ]
        if not task.mixtures.simplex:  # Only their shapes matter.
            sizes = np.abs(points).sum(axis=1, keepdims=True)
            points = points * (np.abs(task.row_means).sum() / np.where(sizes > 0, sizes, 1))
        far = points[spread_out(points, rank, rng, given=int(placed.sum()))][placed.sum() :].T
        shrinkage = task.loss.start_shrinkage
        W[:, :rank][:, ~placed] = (1 - shrinkage) * far + shrinkage * task.row_means[:, None]
    task.blocks.scatter("H", np.full((n, rank), 1 / rank))
    known.hold_proportions(task.blocks, task.mixtures)
    solver.adapt_mixtures(task, task.clip(W), _FIRST_STEPS)
    return W


def _weighted_sums(block: Block, rank: int, means: Array) -> Array:
    return block.data.centred_product(block.state.H, rank, means, by_column=False)
