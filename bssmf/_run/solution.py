"""The end of a run: the finishers, and the way back to the user's factors."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.losses import Loss
from bssmf._solvers.base import Solver
from bssmf._solvers.finishers.base import Finisher
from bssmf._solvers.learned.posterior import Posterior
from bssmf_kernels.layout import Array, pad


@dataclass(frozen=True, eq=False, repr=False)
class Factors:
    """The fields that users see. `Factorization` describes them."""

    W: Array
    H: Array
    a: Array
    b: Array
    loss: float
    history: Array
    converged: bool
    row_labels: Array | None = None
    column_labels: Array | None = None
    sample_scale: Array | None = field(default=None, kw_only=True)
    component_labels: Array | None = field(default=None, kw_only=True)
    B: Any = field(default=None, kw_only=True)


class Solution(NamedTuple):
    """The result of one start, in the data's units and the user's layout."""

    factors: Factors  # without labels
    objectives: Array | None  # what was minimised, where that is not the loss
    ending: str
    posterior: Posterior | None
    empty_columns: Array
    loss: Loss  # with all that was learned beside the factors
    log_likelihood: float | None = None  # at first, less that of a perfect fit
    baseline: float = 0.0  # the loss of predicting each row's mean

    @property
    def score(self) -> float:
        """The lower, the better."""
        return self.factors.loss if self.objectives is None else float(self.objectives[-1])


def solution_of(solver: Solver, finishers: tuple[Finisher, ...], ending: str) -> Solution:
    problem, history, loss = solver.problem, solver.history, solver.problem.loss
    history[-1] = solver.finish(history[-1])
    for finish in finishers:
        solver.W, value, learned = finish(
            replace(problem, loss=loss.uncharged), type(solver), solver.W
        )
        history[-1], loss = max(value, 0.0) * loss.unit, loss.with_parameters(learned)
    W, H, scale = factors_of(solver)
    if loss.quadratic:
        history[-1] = _precise_loss(solver, W if scale is None else None, history[-1])
    B = solver.mixing_matrix()
    B = None if B is None else B.astype(W.dtype)
    if B is not None and scale is not None:
        sums = problem.units.to_data(solver.W[:, : problem.rank]).sum(axis=0)
        B = (B * (W.sum(axis=0) / np.where(sums > 0, sums, 1))).tocsc().astype(W.dtype)
    objectives = None if solver.minimises_the_loss else np.array(solver.objectives)
    likelihood = -history[-1] - loss.offset(problem.blocks)
    empty, loss = problem.empty_columns, loss.after_a_run(problem.blocks)
    progress = float(history[-1]), np.array(history), ending == "converged"
    factors = Factors(W, H, problem.bounds.a, problem.bounds.b, *progress, sample_scale=scale, B=B)
    posterior = solver.posterior and solver.posterior.astype(W.dtype)
    return Solution(factors, objectives, ending, posterior, empty, loss, likelihood)


def _precise_loss(solver: Solver, W: Array | None, loss: float) -> float:
    """In a close fit, a loss from Gram matrices is a small difference of large sums: redo it.

    The user's W, if it goes with the solver's H, is taken as it was rounded.
    """
    problem, eps = solver.problem, float(np.finfo(solver.W.dtype).eps)
    if loss >= eps ** (1 / 3) * problem.blocks.summary.energy(0.0) + problem.resolution / eps ** (
        2 / 3
    ):
        return loss
    basis = solver.W if W is None else pad(problem.units.to_solver(W), solver.W.dtype)
    losses = problem.blocks.total(_row_losses, basis, problem.rank)
    return float(losses @ (problem.units.scale.astype(np.float64) / problem.loss.row_scales) ** -2)


def _row_losses(block: Block, W: Array, rank: int) -> Array:
    return block.data.row_losses(W, block.state.H, rank)


def factors_of(solver: Solver) -> tuple[Array, Array, Array | None]:
    """Return W, H and any scales, as the user sees them."""
    problem, H = solver.problem, np.require(solver.H, requirements=["C", "OWNDATA"])
    W, H, scale = problem.for_the_user(solver.W[:, : problem.rank], H)
    return W, H.T, scale
