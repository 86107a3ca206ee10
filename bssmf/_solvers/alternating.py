"""The default solver: solve for H, then for W, row by row, with W extrapolated in between.

With one factor fixed, each row of the other is its own small quadratic program. Solving these
nearly exactly gives every row the step that suits it, which one shared step length cannot.
"""

import numpy as np

from bssmf._data.blocks import Block
from bssmf._solvers.base import Solver, Task
from bssmf_kernels.layout import Array, Quadratic, Region
from bssmf_kernels.qp import Effort
from bssmf_kernels.solve import solve

EXACT = Effort(sweeps=200, patience=3, tolerance=0.0)
_THOROUGH = Effort(sweeps=8, patience=3, tolerance=1e-3)
_QUICK = Effort(sweeps=4, patience=9, tolerance=1e-2)


def _effort(rank: int, entries_per_row: float, inner_iter: int | None) -> Effort:
    """Spend about as much on a row's program as forming it costs."""
    effort = _THOROUGH if entries_per_row >= 50 * rank or rank <= 8 else _QUICK
    return effort._replace(sweeps=int(inner_iter or effort.sweeps))


class Alternating(Solver):
    def __init__(self, task: Task, W: Array) -> None:
        super().__init__(task, W)
        (m, n), inner_iter = task.blocks.shape, task.settings.inner_iter
        self.row_effort = _effort(task.rank, task.density * n, inner_iter)
        self.column_effort = _effort(task.rank, task.density * m, inner_iter)
        self.previous, self.momentum = W, 0.7
        self.loss, self.iteration = np.inf, 0
        self.unused = np.zeros(task.rank, bool)

    def iterate(self) -> float:
        task, rank = self.task, self.task.rank
        W = self.W[:, :rank]
        ahead = W + self.momentum * (W - self.previous[:, :rank])
        self._revive(ahead)
        self.previous, self.W = self.W, task.feasible(ahead)
        rows, users = task.blocks.total(
            _update_mixtures, self.W, rank, task.mixtures, self.column_effort
        )
        loss = max(float(solve(rows, task.basis, self.W, self.row_effort).sum()), 0.0)
        if loss > self.loss:
            self.previous, self.momentum = self.W, self.momentum / 2
        else:
            self.momentum = min(1.0, 1.05 * self.momentum + 0.02)
        self.loss, self.unused = loss, users == 0
        self.iteration += 1
        return loss * task.loss_unit

    def _revive(self, W: Array) -> None:
        """Move each component that no column uses onto a column, which leaves the loss as it is."""
        if self.unused.any():
            n = self.task.blocks.shape[1]
            first = self.iteration * 7919 * self.task.rank
            chosen = np.unique((first + np.flatnonzero(self.unused)) % n)
            W[:, np.flatnonzero(self.unused)[: len(chosen)]] = self.task.columns(chosen).T

    def finish(self, loss: float) -> float:
        """Give H its optimum for the final W, so that `transform` agrees with the fit."""
        task = self.task
        loss = task.blocks.total(_solve_mixtures, self.W, task.rank, task.mixtures, _THOROUGH)
        return max(loss, 0.0) * task.loss_unit


def _solve_mixtures(block: Block, W: Array, rank: int, region: Region, effort: Effort) -> float:
    columns = block.data.problems(W, rank, by_column=True)
    return float(solve(columns, region, block.state["H"], effort).sum())


def _update_mixtures(
    block: Block, W: Array, rank: int, region: Region, effort: Effort
) -> tuple[Quadratic, Array]:
    """Update a block's H. Return its share of W's problems, and how much it uses each component."""
    _solve_mixtures(block, W, rank, region, effort)
    H = block.state["H"]
    rows = block.data.problems(H, rank, by_column=False)
    if len(rows.matrix):
        return rows, rows.matrix[0, np.arange(1, rank + 1).cumsum() - 1]
    return rows, np.einsum("jk,jk->k", H, H)[:rank]
