"""The start beside known components or proportions: the free components go far from the known."""

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.known import held_mixtures, known_columns, region_of
from bssmf._problem.losses import Terms
from bssmf._problem.task import Task
from bssmf._solvers.alternating import EXACT
from bssmf._solvers.clusters import spread_out
from bssmf._solvers.multiplicative import match_totals
from bssmf._solvers.newton import BOLD
from bssmf_kernels.layout import Array, Region
from bssmf_kernels.newton_step import newton_step

_LARGEST_SAMPLE = 1 << 22  # entries
_FIRST_STEPS = 2


def anchored_start(task: Task, rng: np.random.Generator) -> Array:
    (m, n), rank, count = task.blocks.shape, task.rank, task.settings.n_known
    W = task.feasible(task.row_means[:, None].repeat(rank, axis=1))
    placed = np.arange(rank) < count
    if len(columns := known_columns(task.settings)):
        shares = np.nan_to_num(task.settings.known_H.T)
        task.blocks.scatter("H", shares)
        used = ~placed & (shares.sum(axis=0) > 0)
        offsets = task.blocks.total(_weighted_sums, rank, task.row_means)[:, :rank]
        W[:, :rank][:, used] += offsets[:, used] / shares[columns].sum(axis=0)[used]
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
        # A single sample's own noise would be impossible values for the others.
        W[:, :rank][:, ~placed] = (far + task.row_means[:, None]) / 2 if task.likelihood else far
    task.blocks.scatter("H", np.full((n, rank), 1 / rank))
    hold_mixtures(task)
    W = task.clip(W)
    if task.likelihood:
        task.blocks.total(_fit_mixtures, W, task.terms, task.mixtures)
    return W


def hold_mixtures(task: Task) -> None:
    """Put the known proportions into the blocks' H, and mark them as held."""
    if task.settings.known_H is not None:
        task.blocks.scatter("held", held_mixtures(task.settings))
        task.blocks.scatter("known", task.settings.known_H.T)
        task.blocks.total(_put_known, task.rank, task.mixtures)


def _put_known(block: Block, rank: int, region: Region) -> None:
    known, H = block.state.pop("known")[:, :rank], block.state["H"][:, :rank]
    size = 1 if region.simplex else H.sum(axis=1, keepdims=True)
    H[:] = np.where(np.isnan(known), H, np.maximum(known * size, region.lower[0]))


def _weighted_sums(block: Block, rank: int, means: Array) -> Array:
    return block.data.centred_product(block.state["H"], rank, means, by_column=False)


def _fit_mixtures(block: Block, W: Array, terms: Terms, region: Region) -> None:
    if not region.simplex:
        match_totals(block, W, terms, region)
    for _ in range(_FIRST_STEPS):
        near = terms.near(block, W, block.state["H"], by_column=True, wanted="slopes")
        block.state["H"] = newton_step(
            near, region_of(block, region), block.state["H"], terms.rank, BOLD, EXACT
        )
