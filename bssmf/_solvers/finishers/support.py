"""`sparse_H`: with all of W known, each sample keeps only the components that its data supports."""

from dataclasses import replace

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.factor import Factor, count_used
from bssmf._problem.losses import Loss
from bssmf._problem.problem import Problem
from bssmf._solvers.base import Solver
from bssmf._solvers.finishers.base import Finished
from bssmf_kernels import support
from bssmf_kernels.layout import Array, Wanted, pad

_ROUNDS, _STEPS = 3, 8  # of choosing; and on H after each
_MANY = 20  # samples, from which each component gets its own price


class _Choice:
    """What a block keeps while components are chosen."""

    allowed: Array  # 1 where a sample may use a component
    noise: Array  # of each sample


def keep_the_supported(problem: Problem, solver: type[Solver], W: Array) -> Finished:
    """Begin at the full fit.

    Each round chooses on the loss's quadratic model, and fits the chosen exactly. Unless the
    prices are given, a component that many samples use then becomes cheap for the others.
    """
    blocks, rank, strict = (
        problem.blocks,
        problem.rank,
        replace(problem, loss=problem.loss.for_support_selection()),
    )
    l0_penalties = problem.loss.learned.get("prices")
    learns = l0_penalties is None and blocks.shape[1] >= _MANY
    l0_penalties = np.full(rank, max(np.log(rank), 1.0)) if l0_penalties is None else l0_penalties
    if strict.loss is not problem.loss:
        solver.refit(strict, W, _STEPS, relearn=True)
    blocks.total(_begin, W, strict.loss, problem.mixtures)
    for_any_sample = l0_penalties
    for turn in range(_ROUNDS):
        used, offered = blocks.total(_choose, W, strict.loss, problem.mixtures, l0_penalties)
        if turn < _ROUNDS - 1:
            solver.refit(strict, W, _STEPS)
            if learns:
                l0_penalties, for_any_sample = (
                    _l0_penalties(used, one) for one in (offered, blocks.shape[1])
                )
    loss = solver.refit(problem, W)
    blocks.total(_zero_the_rest, problem.mixtures)
    return Finished(W, loss, {"prices": for_any_sample})


def _l0_penalties(used: Array, offered: Array | int) -> Array:
    """Return a nat for fitting the noise, and the log of the odds against a component."""
    shares = (used + 1 / len(used)) / (offered + 1)
    return np.asarray(np.maximum(1 + np.log(np.maximum(1 / shares - 1, 1e-9)), 0))


def _begin(block: Block, W: Array, loss: Loss, mixtures: Factor) -> None:
    """The noise is what the full fit leaves. A likelihood's is at least what it claims."""
    state, choice, rank = block.state, block.state.of(_Choice), mixtures.rank
    choice.allowed = pad(np.ones((block.width, rank)), W.dtype)
    if state.held is not None:
        choice.allowed -= state.held
    near, H = loss.normal_equations(block, W, rank, Wanted.ALL), state.H[:, :rank]
    used = count_used(H)
    variances = 2 * near.constant / np.maximum(block.data.column_counts() - used, 1)
    least = 1.0
    if loss.quadratic:  # Rounding blurs the model by this much.
        weights = np.ones(len(W))
        least = 1e3 * np.finfo(W.dtype).eps * block.data.half_squares(weights, by_column=True)
    choice.noise = np.maximum(variances, least)[:, None]


def _choose(
    block: Block, W: Array, loss: Loss, mixtures: Factor, l0_penalties: Array
) -> tuple[Array, Array]:
    state, choice, rank = block.state, block.state.of(_Choice), mixtures.rank
    near, H = loss.normal_equations(block, W, rank, Wanted.ALL), state.H
    if not mixtures.simplex:
        H[mixtures.least >= H] = 0
    support.choose(
        near, H, choice.allowed, pad(choice.noise * l0_penalties, W.dtype), mixtures.simplex
    )
    used, allowed = H[:, :rank] > 0, choice.allowed[:, :rank] > 0
    state.held = pad(~(used & allowed), W.dtype)
    np.maximum(H[:, :rank], mixtures.least, out=H[:, :rank])
    return (used & allowed).sum(axis=0), allowed.sum(axis=0)


def _zero_the_rest(block: Block, mixtures: Factor) -> None:
    H = block.state.H
    H[np.less_equal(H, mixtures.least)] = 0
