"""A run that finds H for new columns."""

from dataclasses import replace
from functools import partial

from bssmf._blocks.base import Blocks
from bssmf._problem.settings import Settings
from bssmf._run.memory import check_memory
from bssmf._solvers.fold_in import fold_in, fold_in_under_prior
from bssmf._solvers.learned.posterior import Posterior
from bssmf_kernels.layout import Array


def transform(
    blocks: Blocks, W: Array, average: Array, posterior: Posterior | None, settings: Settings
) -> Array:
    """Return a row of H for each column. One without entries gets `average`."""
    if posterior is None:
        return blocks.retry_on_worker_loss(partial(fold_in, blocks, W, average, settings))
    check_memory(blocks.shape, blocks.dtype, replace(settings, prior="learned"), blocks)
    return blocks.retry_on_worker_loss(
        partial(fold_in_under_prior, blocks, W, average, posterior, settings)
    )
