"""The solver for a likelihood: a Newton step on each row of W, then on each column of H.

A step is the least-squares solver's small quadratic program, with the loss's curvatures as weights.
H is extrapolated between iterations. An iterate is kept only if its objective is no higher.
"""

from functools import partial
from typing import Any

import numpy as np

from bssmf._blocks.base import Block, Blocks, Field
from bssmf._problem.factor import EXACT, Factor
from bssmf._problem.losses.likelihood import Likelihood
from bssmf._problem.problem import Problem
from bssmf._solvers.base import PENALTIES, FoldIn, Solver, State
from bssmf_kernels.layout import Array, Quadratic, Wanted, empty
from bssmf_kernels.qp import Effort

# A step goes at most this share of the way to a bound, where the loss may be infinite. Within the
# safe share no curvature can double, and then a Newton step cannot raise the loss.
_LONGEST_STEP, _SAFE_STEP = 0.9, 0.25
_LONG_STEPS, _MOST_STEPS = 60, 200  # on H alone. After the long steps come safe ones.
_EFFORT = Effort(sweeps=8, patience=2, tolerance=1e-3, negligible=1e-3)
_EXACT = EXACT._replace(negligible=1e-9)
_LAST_NEEDED = 8  # the iteration after which a loss's own parameters are near enough to stop
_FIRST_UPDATES = 4  # of an even H, for counts


class Extrapolation:
    """What a block keeps beside H."""

    previous: Array  # the target before the last
    target: Array  # where the last Newton step led
    proposal: Array  # the H that is being tried
    next_target: Array  # where a Newton step from the proposal leads


_PROPOSAL = "proposal", Extrapolation


def likelihood_of(problem: Problem) -> Likelihood:
    assert isinstance(problem.loss, Likelihood)
    return problem.loss


class Newton(Solver):
    asked_by = "loss"
    takes = frozenset(
        {"nmf", "mf", "min_volume", "sample_scale", "known_W", "known_H", "sparse_H", "prior"}
    ) | {"batch", *PENALTIES}
    max_iter, least_window, whole_products = 1000, 3, False
    softening = 0.01  # A coordinate would be slow to leave its bound.

    def __init__(self, problem: Problem, W: Array, rng: Any = None) -> None:
        super().__init__(problem, W)
        self.likelihood = likelihood_of(problem)
        self.effort = _EFFORT._replace(sweeps=int(problem.budget.inner_iter or _EFFORT.sweeps))
        self.momentum, self.loss = 0.1, np.inf
        if problem.coupling:  # Its majorizer shortens H's steps.
            self.tol, self.least_window = min(self.tol, 1e-6), 10
        self._stuck = False  # Both plain steps have failed from here, and would fail again.
        problem.blocks.total(_begin, self.likelihood)
        own = Field("target", Extrapolation), Field("previous", Extrapolation)
        self.saved_columns = *self.saved_columns, *own, *problem.loss.kept

    @classmethod
    def extra_bytes(cls, blocks: Blocks, rank: int, row: int, packed: int) -> int:
        """Only a single list of entries needs no Hessian for each row, and no outer products."""
        return 2 * packed + 4 * row if blocks.count > 1 or blocks.lists_holes else 0

    @classmethod
    def adapt_mixtures(cls, problem: Problem, W: Array, steps: int = 0) -> None:
        plain = likelihood_of(problem).plain
        problem.blocks.total(_fit_mixtures, W, problem.mixtures, plain, steps, True)

    @classmethod
    def find_mixtures(cls, problem: Problem, W: Array) -> None:
        problem.blocks.total(_find_mixtures, W, problem.mixtures, likelihood_of(problem).plain)

    @classmethod
    def refit(
        cls, problem: Problem, W: Array, steps: int = _MOST_STEPS, *, relearn: bool = False
    ) -> float:
        given = W, problem.mixtures, problem.loss
        problem.blocks.total(_fit_alone if relearn else _fit_mixtures, *given, steps)
        return problem.blocks.total(exact_loss, *given)

    @classmethod
    def fold_in(cls, problem: Problem, W: Array, posterior: Any, seed: Any) -> FoldIn:
        problem.loss.meet(problem.blocks, problem.clip(W), problem.mixtures)
        return _fit_new, (problem.loss, problem.budget.max_iter or _MOST_STEPS)

    def iterate(self) -> float:
        if self.likelihood.relearns(len(self.objectives)):
            self._learn_parameters()
        objective = self.loss + self.penalties(self.W)
        if self._try(self.momentum, _LONGEST_STEP, objective):
            self.momentum, self._stuck = min(self.momentum + 0.1, 0.9), False
        else:
            self.momentum *= 0.7
            if self.problem.penalised or not self._stuck:  # A penalty may have changed since.
                reaches = _LONGEST_STEP, _SAFE_STEP
                self._stuck = not any(self._try(0.0, reach, objective) for reach in reaches)
        return self.record(self.loss)

    def _learn_parameters(self) -> None:
        problem, blocks, likelihood = self.problem, self.problem.blocks, self.likelihood
        likelihood.learn(blocks, self.W, problem.rank, problem.known.n_components)
        self.offset, self._stuck = likelihood.offset(blocks), False
        self.loss = blocks.total(exact_loss, self.W, self.mixtures, likelihood)

    def was_final(self, iteration: int) -> bool:
        since = range(iteration + 1, max(len(self.objectives), _LAST_NEEDED + 1))
        return super().was_final(iteration) and not any(map(self.likelihood.relearns, since))

    def _try(self, momentum: float, reach: float, objective: float) -> bool:
        """Move both factors, and keep the result unless it is above this objective."""
        blocks, W, likelihood = self.problem.blocks, self.W, self.likelihood
        free = self.problem.all_of_W is None
        momentum *= free or bool(self.problem.coupling)
        rows = blocks.total(_propose, W, self.mixtures_at(W), likelihood, momentum, reach, free)
        if rows is not None:
            W = self.basis_at(W, *_PROPOSAL).newton_step(rows, W, reach, self.effort)
        del rows
        mixtures = self.mixtures_at(W, *_PROPOSAL)
        loss = blocks.total(_step_from_proposal, W, mixtures, likelihood, self.effort)
        if not loss + self.penalties(W, *_PROPOSAL) <= objective:
            return False
        self.W, self.loss = W, loss
        blocks.total(_keep_proposal)
        return True

    def settled(self, tol: float) -> bool:
        """Say whether the last iterations gained under `tol` of the loss, or of a loss near 0."""
        history, first = self.objectives, len(self.objectives) - 1 - self.least_window
        if first < 0 or not self.was_final(first):
            return False
        return history[first] - history[-1] <= tol * (history[-1] + 1e-3 * history[0])

    def finish(self, loss: float) -> float:
        """With all of W known, take each sample to its own optimum, however little it weighs."""
        if self.problem.all_of_W is None or self.problem.coupling:
            return loss
        return self.refit(self.problem, self.W, relearn=True)

    def state(self) -> State:
        return {"W": self.W, "momentum": self.momentum, "loss": self.loss, "offset": self.offset}

    def restore(self, state: State) -> None:
        self.W, self.momentum = state["W"], state["momentum"]
        self.loss, self.offset = state["loss"], state["offset"]


def _renormalize(H: Array, mixtures: Factor) -> Array:
    """Make the rows exactly feasible, in place. On the simplex, round them to multiples of ½ eps.

    A sum that is off by one rounding shifts all of a column's predictions, and with them its loss.
    """
    if mixtures.simplex:
        steps = 2 / np.finfo(H.dtype).eps
        H *= steps / H.sum(axis=1, keepdims=True)
        np.rint(H, out=H)
        H[np.arange(len(H)), H.argmax(axis=1)] += steps - H.sum(axis=1, dtype=np.float64)
        H /= steps
    else:
        np.maximum(H[:, : mixtures.rank], mixtures.least, out=H[:, : mixtures.rank])
    return H


def _begin(block: Block, loss: Likelihood) -> None:
    state = block.state.of(Extrapolation)
    state.target = state.previous = block.state.H
    loss.begin(block)


def _propose(
    block: Block,
    W: Array,
    mixtures: Factor,
    loss: Likelihood,
    momentum: float,
    reach: float,
    free: bool,
) -> Quadratic | None:
    """Go on beyond H's target. If W is `free` to move, return the loss near its rows there."""
    state, H, rank = block.state.of(Extrapolation), block.state.H, mixtures.rank
    target = state.target
    if reach == _SAFE_STEP:
        near = loss.taylor_model(block, W, H, rank, Wanted.DERIVATIVES, by_column=True)
        target = mixtures.within(block).newton_step(near, H, reach, _EFFORT)
    ahead = np.subtract(target, state.previous, out=empty(target.shape, target.dtype))
    ahead *= momentum
    ahead += target
    state.proposal = _renormalize(
        np.maximum(ahead, (1 - _LONGEST_STEP) * target, out=ahead), mixtures
    )
    if not free:
        return None
    return loss.taylor_model(block, W, state.proposal, rank, Wanted.DERIVATIVES, by_column=False)


def _step_from_proposal(
    block: Block, W: Array, mixtures: Factor, loss: Likelihood, effort: Effort
) -> float:
    """Return the loss of the proposal, and find its target."""
    state = block.state.of(Extrapolation)
    H = state.proposal
    near = loss.taylor_model(block, W, H, mixtures.rank, Wanted.ALL, by_column=True)
    state.next_target = mixtures.within(block).newton_step(near, H, _LONGEST_STEP, effort)
    return block.data.over_samples(near.constant)


def _keep_proposal(block: Block) -> None:
    state = block.state.of(Extrapolation)
    block.state.H, state.previous, state.target = state.proposal, state.target, state.next_target


def _fit_mixtures(
    block: Block, W: Array, mixtures: Factor, loss: Likelihood, steps: int, resize: bool = False
) -> None:
    """With W fixed, bring H to the data's size if asked, and take at most so many Newton steps."""
    if resize and not mixtures.simplex:
        loss.match_totals(block, W, mixtures.rank, mixtures.least)
    # A column's curvature along itself is its size: for counts, their sum.
    enough, sizes = np.finfo(W.dtype).eps ** 0.75, np.empty(block.width)
    for step in range(steps):
        H, reach = block.state.H, _LONGEST_STEP if step < _LONG_STEPS else _SAFE_STEP
        near = loss.taylor_model(block, W, H, mixtures.rank, Wanted.DERIVATIVES, by_column=True)
        descents = near.linear.copy()
        block.state.H = mixtures.within(block).newton_step(near, H, reach, _EXACT, sizes)
        # The slope times the step is about twice what a column still had to gain.
        gains = np.abs(np.einsum("jk,jk->j", descents, block.state.H - H))
        if ((gains <= enough * sizes) | (sizes == 0)).all():
            break


def _find_mixtures(block: Block, W: Array, mixtures: Factor, loss: Likelihood) -> None:
    """A multiplicative update costs a quarter of a Newton step, and gains more at first."""
    for _ in range(_FIRST_UPDATES * loss.counts):
        loss.multiply_mixtures(block, W, mixtures)
    _fit_mixtures(block, W, mixtures, loss, 1 if loss.counts else 3)


def _fit_alone(block: Block, W: Array, mixtures: Factor, loss: Likelihood, steps: int) -> None:
    loss.fit_alone(block, W, mixtures.rank, partial(_fit_mixtures, block, W, mixtures), steps)


def exact_loss(block: Block, W: Array, mixtures: Factor, loss: Likelihood) -> float:
    _renormalize(block.state.H, mixtures)
    return loss.total(block, W, mixtures.rank)


def _fit_new(
    block: Block, W: Array, mixtures: Factor, average: Array, loss: Likelihood, steps: int
) -> Array:
    block.state.H[:, : mixtures.rank] = 0.9 * average + 0.1 * average.mean()  # away from 0
    _fit_alone(block, W, mixtures, loss, steps)
    _renormalize(block.state.H, mixtures)
    return average
