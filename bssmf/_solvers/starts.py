"""Where a fit begins. Each start returns W, and leaves H in the blocks."""

import numpy as np

from bssmf._data.blocks import Block
from bssmf._solvers.base import Task
from bssmf_kernels.layout import Array, Region, pad
from bssmf_kernels.projection import project


def start(task: Task, rng: np.random.Generator) -> Array:
    if isinstance(task.settings.init, tuple):
        W, H = task.settings.init
        task.blocks.total(_take_mixtures, H)
        return _feasible(task, task.units.enter(W))
    return _at_random(task, rng)


def _feasible(task: Task, W: Array) -> Array:
    return pad(np.clip(W, task.basis.lower[:, None], task.basis.upper[:, None]), task.blocks.dtype)


def _take_mixtures(block: Block, H: Array) -> None:
    block.state["H"] = pad(H[:, block.columns].T, block.data.dtype)


def _at_random(task: Task, rng: np.random.Generator) -> Array:
    """The paper's start. The data's range stands in for an infinite bound."""
    _, lower, upper = task.basis
    low, high = (task.units.enter(extreme) for extreme in task.blocks.summary.ranges())
    low = np.where(np.isfinite(lower), lower, np.minimum(low, upper))
    high = np.where(np.isfinite(upper), upper, np.maximum(high, low))
    W = low[:, None] + (high - low)[:, None] * rng.random((len(low), task.rank))
    task.blocks.total(draw_mixtures, task.rank, task.mixtures, int(rng.integers(2**63)))
    return _feasible(task, W)


def draw_mixtures(block: Block, rank: int, region: Region, seed: int) -> None:
    # Skipping ahead makes the draw the same however the columns are cut into blocks.
    stream = np.random.Generator(np.random.PCG64(seed).advance(block.first * rank))
    block.state["H"] = pad(stream.random((block.data.shape[1], rank)), block.data.dtype)
    project(block.state["H"], region, rank)
