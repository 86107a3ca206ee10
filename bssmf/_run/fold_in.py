"""H for new columns, with W fixed."""

from collections.abc import Callable
from typing import Any

from bssmf._blocks.base import Block
from bssmf._problem.factor import Factor
from bssmf._problem.task import Task
from bssmf._run.memory import check_memory
from bssmf._solvers.alternating import fill_mixtures
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.methods import solver_for
from bssmf_kernels.layout import Array, pad


def fold_in(task: Task, W: Array, average: Array, posterior: Posterior | None) -> Array:
    """Return a row of H for each column. W is in the data's units, and `average` is H's mean."""
    blocks, solver = task.blocks, solver_for(task.settings)
    task.loss.check(blocks.summary)
    check_memory(blocks.shape, blocks.dtype, task.settings, blocks)

    def attempt() -> Array:
        blocks.use_units(task.units)
        basis = pad(task.units.to_solver(W), blocks.dtype)
        function, more = solver.fold_in(task, basis, posterior)
        return blocks.gather(_fold_in_block, function, basis, task.mixtures, average, *more)

    return blocks.retry_on_worker_loss(attempt)


def _fold_in_block(
    block: Block, fit: Callable[..., Array], W: Array, mixtures: Factor, average: Array, *more: Any
) -> Array:
    fill_mixtures(block, mixtures.rank, average)
    without_entries = fit(block, W, mixtures, average, *more)
    H = block.state.H[:, : mixtures.rank]
    H[block.data.column_counts() == 0] = without_entries
    return H
