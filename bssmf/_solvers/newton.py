"""The solver for a likelihood: a Newton step on each row of W, then on each column of H.

A step is the least-squares solver's small quadratic program, with the loss's curvatures as weights.
H is extrapolated between iterations. An iterate is kept only if its loss is no higher.
"""

from typing import Any

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.known import region_of
from bssmf._problem.losses import Terms
from bssmf._problem.task import Task
from bssmf._solvers.base import Solver, State
from bssmf._solvers.multiplicative import match_totals
from bssmf_kernels.layout import Array, Region, pad
from bssmf_kernels.newton_step import newton_step
from bssmf_kernels.qp import Effort

# A step goes at most this share of the way to a bound, where the loss may be infinite. Within the
# safe share no curvature can double, and then a Newton step cannot raise the loss.
BOLD, SAFE = 0.9, 0.25
_EFFORT = Effort(sweeps=8, patience=2, tolerance=1e-3)
_WINDOW = 3  # iterations, over which the stopping rule measures the gain


class Newton(Solver):
    """Beside H, a block keeps where its last two Newton steps led: "target" and "previous"."""

    max_iter = 1000
    saved_columns = ("H", "target", "previous")

    def __init__(self, task: Task, W: Array) -> None:
        super().__init__(task, W)
        assert task.likelihood is not None
        self.tol = task.likelihood.tol
        self.effort = _EFFORT._replace(sweeps=int(task.settings.inner_iter or _EFFORT.sweeps))
        self.momentum, self.loss = 0.1, np.inf
        task.blocks.total(_begin)

    def iterate(self) -> float:
        if self._try(self.momentum, BOLD):
            self.momentum = min(self.momentum + 0.1, 0.9)
        else:
            self.momentum *= 0.7
            if not self._try(0.0, BOLD):
                self._try(0.0, SAFE)
        return self.record(self.loss)

    def _try(self, momentum: float, reach: float) -> bool:
        """Move both factors, and keep the result unless the loss has risen."""
        task = self.task
        W, free = self.W, task.settings.n_known < task.rank
        rows = task.blocks.total(
            _propose, W, task.terms, task.mixtures, momentum * free, reach, free
        )
        if free:
            W = task.clip(newton_step(rows, task.basis, W, task.rank, reach, self.effort))
        del rows
        loss = task.blocks.total(_step_mixtures, W, task.terms, task.mixtures, self.effort)
        if not loss <= self.loss:
            return False
        self.W, self.loss = W, loss
        task.blocks.total(_keep)
        return True

    def settled(self, tol: float) -> bool:
        """Say whether the last iterations gained under `tol` of the loss, or of a loss near 0."""
        history = self.objectives
        enough = tol * (history[-1] + 1e-3 * history[0])
        return len(history) > _WINDOW and history[-1 - _WINDOW] - history[-1] <= enough

    def state(self) -> State:
        return {"W": self.W, "momentum": self.momentum, "loss": self.loss}

    def restore(self, state: State) -> None:
        self.W, self.momentum, self.loss = state["W"], state["momentum"], state["loss"]


def tidy_mixtures(H: Array, region: Region, rank: int) -> Array:
    """Make each row sum to exactly 1, in place, by rounding it to whole multiples of ½ eps.

    A sum that is off by one rounding shifts all of a column's predictions, and with them its loss.
    """
    if region.simplex:
        steps = 2 / np.finfo(H.dtype).eps
        H *= steps / H.sum(axis=1, keepdims=True)
        np.rint(H, out=H)
        H[np.arange(len(H)), H.argmax(axis=1)] += steps - H.sum(axis=1, dtype=np.float64)
        H /= steps
    else:
        np.maximum(H[:, :rank], region.lower[0], out=H[:, :rank])
    return H


def _begin(block: Block) -> None:
    block.state["target"] = block.state["previous"] = block.state["H"]


def _propose(
    block: Block, W: Array, terms: Terms, region: Region, momentum: float, reach: float, free: bool
) -> Any:
    """Go on beyond H's target. If W is `free` to move, return the loss near its rows there."""
    H, target, previous = (block.state[name] for name in Newton.saved_columns)
    if reach == SAFE:
        near = terms.near(block, W, H, by_column=True, wanted="slopes")
        target = newton_step(near, region_of(block, region), H, terms.rank, SAFE, _EFFORT)
    proposal = pad(np.maximum(target + momentum * (target - previous), (1 - BOLD) * target))
    block.state["proposal"] = tidy_mixtures(proposal, region, terms.rank)
    return terms.near(block, W, proposal, by_column=False, wanted="slopes") if free else None


def _step_mixtures(block: Block, W: Array, terms: Terms, region: Region, effort: Effort) -> float:
    """Return the loss of the proposal, and find its target."""
    proposal = block.state["proposal"]
    near = terms.near(block, W, proposal, by_column=True)
    block.state["next target"] = newton_step(
        near, region_of(block, region), proposal, terms.rank, BOLD, effort
    )
    return float(near.losses.sum())


def _keep(block: Block) -> None:
    state = block.state
    state["H"], state["previous"] = state.pop("proposal"), state["target"]
    state["target"] = state.pop("next target")


def total_loss(block: Block, W: Array, terms: Terms) -> float:
    return float(
        terms.near(block, W, block.state["H"], by_column=True, wanted="losses").losses.sum()
    )


def loss_of_the_means(task: Task) -> float:
    """Return the loss of predicting each row's mean, at each sample's scale. This overwrites H."""
    means = task.row_means.clip(task.basis.lower, task.basis.upper)
    W = pad(means[:, None].repeat(task.rank, 1), task.blocks.dtype)
    if not task.mixtures.simplex:
        task.blocks.total(match_totals, W, task.terms, task.mixtures)
    return task.blocks.total(total_loss, W, task.terms)
