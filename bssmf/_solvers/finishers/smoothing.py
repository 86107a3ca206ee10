"""The learned prior under a likelihood: Dirichlet priors on the components and the mixtures.

The fit says how many counts each topic gave to each word and to each sample. The priors are the
likeliest ones for those tables, and a posterior mean adds their pseudo-counts.
"""

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.factor import Factor
from bssmf._problem.losses.likelihood import Likelihood
from bssmf._problem.problem import Problem
from bssmf._solvers.base import Solver
from bssmf._solvers.finishers.base import Finished
from bssmf._solvers.newton import exact_loss, likelihood_of
from bssmf_kernels.layout import Array, pad

_STEPS = 25
_MOST_CELLS = 1 << 18  # of a table, from which a prior is learned


def smooth(problem: Problem, solver: type[Solver], W: Array) -> Finished:
    """Move H to its posterior mean, and in a fit W too."""
    blocks, mixtures, loss = problem.blocks, problem.mixtures, likelihood_of(problem)
    if (pseudo_counts := loss.learned.get("pseudo_counts")) is None:
        pseudo_counts = _mixture_prior(
            blocks.gather(_sample_counts, W, mixtures, loss), problem.sample_weight
        )
        W = _smoothed_basis(problem, W)
    value = blocks.total(_add_pseudo_counts, W, mixtures, loss, pseudo_counts)
    return Finished(W, value, {"pseudo_counts": pseudo_counts})


def _smoothed_basis(problem: Problem, W: Array) -> Array:
    W, free = pad(W[:, : problem.rank]), slice(problem.known.n_components, problem.rank)
    exposures = problem.blocks.total(_exposures, problem.loss)[:, free].astype(np.float64)
    counts = W[:, free] * exposures
    if problem.mixtures.simplex:  # W holds probabilities of success, which get Jeffreys' prior.
        W[:, free] = (counts + 0.5) / (exposures + 1)
        problem.basis.project_groups(W)
    elif counts.size:
        counts += _word_prior(counts)
        W[:, free] = counts * (W[:, free].sum(axis=0, dtype=np.float64) / counts.sum(axis=0))
    return W


def _exposures(block: Block, loss: Likelihood) -> Array:
    sums = loss.observed_sums(block, block.state.H, by_column=False)
    return np.asarray(sums * loss.weights[:, None])


def _sample_counts(block: Block, W: Array, mixtures: Factor, loss: Likelihood) -> Array:
    """Return how many of each sample's counts, or of its draws, came from each component."""
    each = pad((np.ones_like(W) if mixtures.simplex else W) * loss.weights[:, None], W.dtype)
    counts = block.state.H * loss.observed_sums(block, each, by_column=True)
    return np.asarray(counts[:, : mixtures.rank])


def _add_pseudo_counts(
    block: Block, W: Array, mixtures: Factor, loss: Likelihood, pseudo_counts: Array
) -> float:
    """Each sample keeps its scale. Return the new loss."""
    rank = mixtures.rank
    H = block.state.H[:, :rank]
    sizes = np.ones(rank) if mixtures.simplex else W[:, :rank].sum(axis=0, dtype=np.float64)
    shares = _sample_counts(block, W, mixtures, loss) + pseudo_counts
    H[:] = shares * ((H @ sizes) / shares.sum(axis=1))[:, None] / sizes
    return exact_loss(block, W, mixtures, loss)


def _gains(counts: Array, prior: Array | float) -> Array:
    """Return ψ(counts + prior) − ψ(prior), as Minka's fixed point has it.

    Counts are whole, so an expected count below 1 stands for that chance of a 1.
    """
    from scipy.special import digamma  # It is slow to import.

    return np.asarray(
        (digamma(np.maximum(counts, 1) + prior) - digamma(prior)) * np.minimum(counts, 1)
    )


def _mixture_prior(counts: Array, copies: Array | None) -> Array:
    step = 1 + counts.size // _MOST_CELLS
    copies = (np.ones(len(counts)) if copies is None else copies)[::step]
    counts = counts[::step].astype(np.float64)
    prior, totals = np.full(counts.shape[1], 0.1), counts.sum(axis=1)
    for _ in range(_STEPS):
        prior *= copies @ _gains(counts, prior) / (copies @ _gains(totals, prior.sum()) or 1.0)
        prior = prior.clip(1e-4, 1e3)
    return prior


def _word_prior(counts: Array) -> float:

    step, totals, prior = 1 + counts.size // _MOST_CELLS, counts.sum(axis=0), 0.02
    part = counts[::step]
    for _ in range(_STEPS):
        prior *= _gains(part, prior).mean(axis=0).sum() / (
            _gains(totals, prior * len(counts)).sum() or 1.0
        )
        prior = min(max(prior, 1e-6), 1e3)
    return prior
