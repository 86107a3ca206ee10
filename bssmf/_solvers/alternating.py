"""The default solver: solve for H, then for W, row by row, with W extrapolated in between.

With one factor fixed, each row of the other is its own small quadratic program. Solving these
nearly exactly gives every row the step that suits it, which one shared step length cannot.
"""

import numpy as np

from bssmf._blocks.base import Block
from bssmf._data.matrix import Matrix
from bssmf._problem.brightness import column_problems, row_problems
from bssmf._problem.constraints import mixture_region
from bssmf._problem.known import region_of
from bssmf._problem.task import Task
from bssmf._solvers.base import Solver, State
from bssmf._solvers.remaining import negligible_share, share_left
from bssmf_kernels.layout import Array, Quadratic, Region, diagonal, pad
from bssmf_kernels.qp import Effort
from bssmf_kernels.solve import solve

EXACT = Effort(sweeps=200, patience=3, tolerance=1e-12)
_BOLD = 1.3, 1.15
_THOROUGH = Effort(sweeps=8, patience=3, tolerance=1e-3)


def _effort(task: Task, length: int) -> Effort:
    """Spend on the program of a row of this length in step with what forming it costs."""
    if task.rank <= 8 or task.density * length >= 50 * task.rank:
        effort = _THOROUGH
    else:  # No Newton steps. An entry costs r²/2 on its own, and r in a dense product.
        sweeps = 3 if task.density >= 0.5 else min(max(4, task.rank // 6), 10)
        effort = Effort(sweeps=sweeps, patience=12, tolerance=1e-2)
    return effort._replace(sweeps=int(task.settings.inner_iter or effort.sweeps))


class Alternating(Solver):
    def __init__(self, task: Task, W: Array) -> None:
        super().__init__(task, W)
        self.column_effort, self.row_effort = (_effort(task, size) for size in task.blocks.shape)
        self.previous, self.momentum = pad(W), 0.7
        # Thin rows fit their noise along a long, gentle valley, which it pays to take boldly.
        bold = task.density < 0.5 and negligible_share(task) > 0
        self.most_momentum, self.growth = _BOLD if bold else (1.0, 1.05)
        self.usage, self.known = np.ones(task.rank), task.settings.n_known
        if self.known:  # The loss is nearly flat along what the known ones leave open.
            self.tol, self.least_window = 1e-6, 30
        if self.known == task.rank:
            self.column_effort = EXACT

    def iterate(self) -> float:
        task = self.task
        self._fix_scale()
        ahead = self.previous
        ahead -= self.W
        ahead *= -self.momentum
        ahead += self.W
        self._reseed_unused(ahead)
        self.previous, self.W = self.W, task.clip(ahead)
        effort = self.column_effort
        if not self.objectives and task.density >= 0.5:  # A rough first H would spoil a good start.
            effort = effort._replace(sweeps=max(effort.sweeps, 10), tolerance=1e-4)
        loss = self.record(self._update_both(effort))
        if self.objectives[-1] > self.objectives[-2:][0]:
            self.previous, self.momentum = pad(self.W), self.momentum / 2
        else:
            self.momentum = min(self.most_momentum, self.growth * self.momentum + 0.02)
        return loss

    def _update_both(self, effort: Effort) -> float:
        task, given = self.task, (self.W, self.task.rank, self.task.mixtures, effort)
        plain = task.volume is None and task.brightness is None and not task.settings.archetypal
        if not (plain and task.blocks.shares_out_rows(task.rank)):
            rows, self.usage = task.blocks.total(update_mixtures, *given)
            return self._update_basis(rows)
        self.usage = task.blocks.total(_usage_after_solving, *given)
        parts = task.blocks.by_rows(_solve_basis, self.W, task.rank, task.basis, self.row_effort)
        self.W[:] = np.concatenate([W for W, _ in parts])
        return float(sum(loss for _, loss in parts))

    def _update_basis(self, rows: Quadratic) -> float:
        volume, W = self.task.volume, self.W[:, : self.task.rank]
        if volume is None:
            return self._solve_rows(rows)
        tangent = volume.tangent(W, len(self.objectives))
        return self._solve_rows(volume.penalise(rows, tangent)) - volume.added_loss(W, tangent)

    def _solve_rows(self, rows: Quadratic) -> float:
        return float(solve(rows, self.task.basis, self.W, self.row_effort).sum())

    def _fix_scale(self) -> None:
        """Off the simplex, W and H can trade scale, and extrapolation would run away with that."""
        task = self.task
        if not task.mixtures.simplex and self.objectives:
            sizes = np.sqrt(np.where(self.usage > 0, self.usage / task.blocks.shape[1], 1))
            sizes[: self.known] = 1
            self.W[:, : task.rank] *= sizes
            task.blocks.total(_divide_mixtures, sizes)

    def _reseed_unused(self, W: Array) -> None:
        """Move each component that no column uses onto a column, which leaves the loss as it is."""
        unused = self.known + np.flatnonzero(self.usage[self.known :] == 0)
        if len(unused):
            n = self.task.blocks.shape[1]
            first = len(self.objectives) * 7919 * self.task.rank
            chosen = np.unique((first + unused) % n)
            W[:, unused[: len(chosen)]] = self.task.columns(chosen).T

    def settled(self, tol: float) -> bool:
        if self.known == self.task.rank or super().settled(tol):
            return True
        # Known components, a volume and a hull choose among fits of nearly equal loss.
        settings = self.task.settings
        plain = not (self.known or settings.min_volume or settings.archetypal)
        by_default = plain and settings.tol is None and settings.known_H is None
        return by_default and share_left(self.objectives) < negligible_share(self.task)

    def finish(self, loss: float) -> float:
        """Give H its optimum for the final W, so that `transform` agrees with the fit."""
        task = self.task
        self._fix_scale()
        if task.brightness is None:
            loss = task.blocks.total(
                solve_mixtures, self.W, task.rank, task.mixtures, self.column_effort
            )
        else:
            loss = task.blocks.total(_solve_amounts, task.clip(self.W), task.rank)
        return max(loss, 0.0) * task.loss_unit

    def state(self) -> State:
        return {
            "W": self.W,
            "previous": self.previous,
            "momentum": self.momentum,
            "usage": self.usage,
        }

    def restore(self, state: State) -> None:
        self.W, self.previous = state["W"], state["previous"]
        self.momentum, self.usage = state["momentum"], state["usage"]


def _divide_mixtures(block: Block, sizes: Array) -> None:
    block.state["H"][:, : len(sizes)] /= sizes


def solve_mixtures(block: Block, W: Array, rank: int, region: Region, effort: Effort) -> float:
    columns = block.data.problems(W, rank, by_column=True)
    return float(solve(columns, region_of(block, region), block.state["H"], effort).sum())


def _usage_after_solving(
    block: Block, W: Array, rank: int, region: Region, effort: Effort
) -> Array:
    solve_mixtures(block, W, rank, region, effort)
    return np.asarray(np.einsum("jk,jk->k", block.state["H"], block.state["H"])[:rank])


def _solve_basis(
    data: Matrix, rows: slice, H: Array, W: Array, rank: int, region: Region, effort: Effort
) -> tuple[Array, float]:
    W, own = pad(W[rows]), (part[rows] if len(part) > 1 else part for part in region[1:])
    losses = solve(data.problems(H, rank, by_column=False), Region(False, *own), W, effort)
    return W, float(losses.sum())


def _solve_amounts(block: Block, W: Array, rank: int) -> float:
    """Go from the proportions in divided samples to the best amounts in the samples as they are."""
    block.state["H"] *= block.state["brightness"][:, :1]
    return solve_mixtures(block, W, rank, mixture_region("nmf", block.dtype), EXACT)


def update_mixtures(
    block: Block, W: Array, rank: int, region: Region, effort: Effort
) -> tuple[Quadratic, Array]:
    """Update a block's H. Return its share of W's problems, and how much it uses each component."""
    H = block.state["H"]
    solve(column_problems(block, W, rank), region_of(block, region), H, effort)
    rows = row_problems(block, H, rank)
    if len(rows.matrix) == 1:
        return rows, rows.matrix[0].take(diagonal(rank))
    return rows, np.einsum("jk,jk->k", H, H)[:rank]
