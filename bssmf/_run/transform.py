"""Runs on new data with W fixed: finding H, and scoring."""

from dataclasses import replace
from functools import partial

from bssmf._blocks.base import Blocks
from bssmf._problem.losses import HELD_OUT_FLOOR, Likelihood, Terms
from bssmf._problem.settings import Settings
from bssmf._run.memory import check_memory
from bssmf._solvers.fold_in import fold_in, fold_in_by_newton, fold_in_under_prior
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.newton import total_loss
from bssmf_kernels.layout import Array, pad


def transform(
    blocks: Blocks,
    W: Array,
    average: Array,
    settings: Settings,
    posterior: Posterior | None,
    likelihood: Likelihood | None,
) -> Array:
    """Return a row of H for each column. One without entries gets `average`."""
    if likelihood is not None:
        likelihood.check(blocks.summary)
        check_memory(blocks.shape, blocks.dtype, settings, blocks)
        return blocks.retry_on_worker_loss(
            partial(fold_in_by_newton, blocks, W, average, likelihood, settings)
        )
    if posterior is None:
        return blocks.retry_on_worker_loss(partial(fold_in, blocks, W, average, settings))
    check_memory(blocks.shape, blocks.dtype, replace(settings, prior="learned"), blocks)
    return blocks.retry_on_worker_loss(
        partial(fold_in_under_prior, blocks, W, average, posterior, settings)
    )


def held_out_loss(blocks: Blocks, W: Array, H: Array, likelihood: Likelihood) -> float:
    """Return the loss of these factors on data that they were not fitted to."""
    terms = Terms(likelihood.formula._replace(floor=HELD_OUT_FLOOR), likelihood.weights, W.shape[1])
    blocks.use_units(likelihood.units)
    blocks.scatter("H", H)
    return blocks.total(total_loss, pad(likelihood.units.to_solver(W)), terms)
