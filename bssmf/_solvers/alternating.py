"""The default solver: solve for H, then for W, row by row, with W extrapolated in between.

With one factor fixed, each row of the other is its own small quadratic program. Solving these
nearly exactly gives every row the step that suits it, which one shared step length cannot.
"""

import math
from typing import Any, ClassVar

import numpy as np

from bssmf._blocks.base import Block, Field
from bssmf._data.base import Matrix
from bssmf._problem.factor import EXACT, Factor, mixture_region
from bssmf._problem.problem import Problem
from bssmf._problem.sample_scale import inverse_of
from bssmf._solvers.base import PENALTIES, FoldIn, Solver, State
from bssmf_kernels.extrapolation import extrapolate
from bssmf_kernels.layout import Array, Quadratic, Region, diagonal, pad
from bssmf_kernels.qp import Effort

# The most momentum, and its growth in an iteration that lowers the loss. Rows with few entries
# converge slowly, so large sparse data gets more. Chosen on MovieLens.
_MOMENTUM, _SPARSE_MOMENTUM = (1.0, 1.05), (1.3, 1.15)
_THOROUGH = Effort(sweeps=8, patience=3, tolerance=1e-3)

_ENTRIES_PER_UNKNOWN = 50  # from which on a program costs little, beside forming it
_HIGH_RANK = 32  # above which a working set pays for the gradient that chooses it

_MOST_LEFT = 3e-3  # of the loss
_OF_THE_NOISE = 0.1
_CHEAP = 10**6  # entries times rank, below which an iteration takes about a millisecond
_PLATEAU = 10  # iterations


def _effort(problem: Problem, factor: Factor, rows: int) -> Effort:
    """Solve each of the rows' programs more exactly where forming it costs more."""
    summary, rank = problem.blocks.summary, problem.rank
    side_by_side = problem.blocks.gap_free_unweighted and not factor.simplex and not problem.known
    # Sweeps side by side are so quick that they are worth it for longer rows too.
    entries = summary.least_nonzero / 4 if side_by_side else summary.n_observed
    if rank <= 8 or entries >= _ENTRIES_PER_UNKNOWN * rank * rows:
        effort = _THOROUGH
    elif side_by_side:
        effort = Effort.just(6)
    else:  # No Newton steps. An entry costs r²/2 on its own, and r in a dense product.
        sweeps = 3 if problem.blocks.density >= 0.5 else min(max(4, rank // 6), 10)
        effort = Effort(sweeps=sweeps, patience=12, tolerance=1e-2)
    if rank > _HIGH_RANK and (problem.blocks.density < 0.5 or summary.weighted):
        effort = effort._replace(negligible=1e-12)
    return effort._replace(sweeps=int(problem.budget.inner_iter or effort.sweeps))


class _Momentum:
    """What a block keeps where a penalty couples the samples, and so shortens H's steps."""

    previous: Array
    ahead: Array  # where the penalty is majorized


class Alternating(Solver):
    asked_by: ClassVar[str | None] = None
    takes = frozenset({"nmf", "mf", "min_volume", "sample_scale", "known_W", "known_H", "sparse_H"})
    takes |= PENALTIES

    def __init__(self, problem: Problem, W: Array, rng: Any = None) -> None:
        super().__init__(problem, W)
        self.row_effort = _effort(problem, problem.basis, len(W))
        self.column_effort = _effort(problem, problem.mixtures, problem.blocks.shape[1])
        problem.blocks.total(Block.expect_many_products)
        self.previous, self.momentum = pad(W), 0.7
        sparse = problem.blocks.density < 0.5 and negligible_share(problem) > 0
        self.most_momentum, self.growth = _SPARSE_MOMENTUM if sparse else _MOMENTUM
        self.usage, self.n_known = np.ones(problem.rank, W.dtype), problem.known.n_components
        if problem.coupling:
            problem.blocks.total(_look_ahead, None, 0.0)
            self.saved_columns = *self.saved_columns, Field("previous", _Momentum)
            self.least_window = 30
        elif self.n_known:  # The loss is nearly flat along what the known ones leave open.
            self.tol, self.least_window = 1e-6, 30
        if self.n_known == problem.rank:
            self.column_effort = EXACT

    @classmethod
    def fold_in(cls, problem: Problem, W: Array, posterior: Any, seed: Any) -> FoldIn:
        return _solve_new, (EXACT._replace(sweeps=problem.budget.max_iter or EXACT.sweeps),)

    @classmethod
    def refit(cls, problem: Problem, W: Array, steps: int = 200, *, relearn: bool = False) -> float:
        return problem.blocks.total(solve_mixtures, W, problem.mixtures, EXACT)

    @property
    def only_least_squares(self) -> bool:
        """Whether each row of W solves its own problem, with nothing to choose among equal fits."""
        return self.minimises_the_loss

    def iterate(self) -> float:
        problem = self.problem
        sizes = self._fix_scale()
        # Extrapolating a large change of scale would throw away a start that means something.
        momenta = self.momentum * (np.arange(len(sizes)) >= self.n_known)
        factors = np.array([sizes, sizes**self.warm, momenta])
        extrapolate(self.W, self.previous, factors, problem.basis.region, problem.rank)
        self.previous, self.W = self.W, self.previous
        self._reseed_unused()
        effort = self.column_effort
        if (
            not self.objectives and problem.blocks.density >= 0.5
        ):  # A rough first H would spoil a good start.
            effort = effort._replace(
                sweeps=max(effort.sweeps, 10), tolerance=effort.tolerance and 1e-4
            )
        loss = self.record(self._update_both(effort))
        if len(self.objectives) > 1 and self.objectives[-1] > self.objectives[-2]:
            self.previous, self.momentum = pad(self.W), self.momentum / 2
        else:
            self.momentum = min(self.most_momentum, self.growth * self.momentum + 0.02)
        return loss

    def _update_both(self, effort: Effort) -> float:
        blocks, given = self.problem.blocks, (self.W, self._mixtures_ahead(), effort)
        if self.problem.simplices is not None or not (
            self.only_least_squares and blocks.shares_out_rows(self.problem.rank)
        ):
            rows, self.usage = blocks.total(_update_mixtures, *given)
            return self._update_basis(rows)
        self.usage = blocks.total(_usage_after_solving, *given)
        parts = blocks.by_rows(_solve_some_rows, self.W, self.basis, self.row_effort)
        self.W[:] = np.concatenate([W for W, _ in parts])
        return float(sum(loss for _, loss in parts))

    def _mixtures_ahead(self) -> Factor:
        problem = self.problem
        if not problem.coupling:
            return self.mixtures
        problem.blocks.total(_look_ahead, min(self.momentum, 1.0), self.mixtures.least)
        weights = inverse_of(np.reshape(problem.scale.weights, (-1, 1)))
        return self.mixtures_at(self.W, "ahead", _Momentum, weights)

    def _update_basis(self, rows: Quadratic) -> float:
        return self.basis_at(self.W).solve(rows, self.W, self.row_effort)

    def _fix_scale(self) -> Array:
        """Off the simplex, W and H can trade scale, and extrapolation would run away with that.

        Divide H's rows by their sizes, and return those, for W to be multiplied by.
        """
        problem, sizes = self.problem, np.ones(self.W.shape[1], self.W.dtype)
        held = problem.mixtures.simplex or problem.mixtures.penalty or problem.coupling
        if not held and self.objectives:
            squares = np.where(self.usage > 0, self.usage / problem.blocks.shape[1], 1)
            sizes[self.n_known : problem.rank] = np.sqrt(squares[self.n_known :])
            problem.blocks.total(_scale_mixtures, 1 / sizes)
        return sizes

    def _reseed_unused(self) -> None:
        """Move each component that no column uses onto a column, which leaves the loss as it is."""
        unused = self.n_known + np.flatnonzero(self.usage[self.n_known :] == 0)
        if len(unused):
            n = self.problem.blocks.shape[1]
            first = len(self.objectives) * 7919 * self.problem.rank  # A prime varies the choice.
            chosen = np.unique((first + unused) % n)
            self.W[:, unused[: len(chosen)]] = self.problem.columns(chosen).T
            self.problem.clip(self.W)

    def settled(self, tol: float) -> bool:
        at_once = self.n_known == self.problem.rank and not self.problem.coupling
        if at_once or super().settled(tol):
            return True
        # Do not stop early where a penalty or a constraint decides between nearly equal fits.
        problem = self.problem
        may_stop_early = (
            self.only_least_squares and not problem.known and problem.budget.tol is None
        )
        return may_stop_early and share_left(self.objectives) < negligible_share(self.problem)

    def finish(self, loss: float) -> float:
        """Give H its optimum for the final W, so that `transform` agrees with the fit."""
        self.W *= self._fix_scale()
        if self.problem.scale.divides:
            self.problem.blocks.scatter("H", self.H * self.problem.scale.weights[:, None])
            return self._solve_amounts()
        mixtures = self.mixtures_at(self.W)
        loss = self.problem.blocks.total(solve_mixtures, self.W, mixtures, self.column_effort)
        return max(loss, 0.0) * self.problem.loss.unit

    def _solve_amounts(self) -> float:
        """Find the best amounts in the samples as they are, and not divided by their brightness."""
        problem = self.problem
        amounts = self.mixtures_at(self.W)._replace(region=mixture_region("nmf", self.W.dtype))
        given = solve_mixtures, problem.clip(self.W), amounts, EXACT
        return max(problem.blocks.total(Block.undivided, *given), 0.0) * problem.loss.unit

    def state(self) -> State:
        return {name: getattr(self, name) for name in ("W", "previous", "momentum", "usage")}

    def restore(self, state: State) -> None:
        self.W, self.previous = state["W"], state["previous"]
        self.momentum, self.usage = state["momentum"], state["usage"]


def _look_ahead(block: Block, momentum: float | None, least: float) -> None:
    own, H = block.state.of(_Momentum), block.state.H
    if momentum is not None:
        own.ahead = np.maximum(H + momentum * (H - own.previous), least)
    own.previous = pad(H)


def _scale_mixtures(block: Block, factors: Array) -> None:
    block.state.H *= factors


def solve_mixtures(block: Block, W: Array, mixtures: Factor, effort: Effort) -> float:
    columns = block.data.problems(W, mixtures.rank, by_column=True)
    return mixtures.within(block).solve(columns, block.state.H, effort)


def _usage(H: Array, rank: int) -> Array:
    return np.asarray(np.einsum("jk,jk->k", H, H)[:rank])


def _update_mixtures(
    block: Block, W: Array, mixtures: Factor, effort: Effort
) -> tuple[Quadratic, Array]:
    """Update a block's H. Return its share of W's problems, and how much it uses each component."""
    H, rank = block.state.H, mixtures.rank
    solve_mixtures(block, W, mixtures, effort)
    rows = block.data.problems(H, rank, by_column=False)
    return rows, rows.matrix[0].take(diagonal(rank)) if len(rows.matrix) == 1 else _usage(H, rank)


def loss_at(problem: Problem, W: Array) -> float:
    """Solve exactly for H, from the best vertex, and return the loss that the solver would see."""
    problem.blocks.total(fill_mixtures, problem.rank, 0.0)
    return problem.blocks.total(solve_mixtures, W, problem.mixtures, EXACT)


def fill_mixtures(block: Block, rank: int, value: Any) -> None:
    """On the simplex, a row of zeros asks the next solve to begin at the best vertex."""
    block.state.H = pad(np.broadcast_to(value, (block.width, rank)), block.dtype)


def _usage_after_solving(block: Block, W: Array, mixtures: Factor, effort: Effort) -> Array:
    solve_mixtures(block, W, mixtures, effort)
    return _usage(block.state.H, mixtures.rank)


def _solve_some_rows(
    data: Matrix, rows: slice, H: Array, W: Array, basis: Factor, effort: Effort
) -> tuple[Array, float]:
    W, own = pad(W[rows]), (part[rows] if len(part) > 1 else part for part in basis.region[1:])
    problem = data.problems(H, basis.rank, by_column=False)
    return W, basis._replace(region=Region(False, *own)).solve(problem, W, effort)


def _solve_new(block: Block, W: Array, mixtures: Factor, average: Array, effort: Effort) -> Array:
    if block.data.summary.n_observed == len(W) * block.width:
        block.state.H[:] = 0  # With every entry there, the best vertex, or 0, is the nearer start.
    elif not mixtures.simplex:  # From the average, a far smaller sample needs a second search.
        solve_mixtures(block, W, mixtures, effort._replace(sweeps=min(effort.sweeps, 4)))
    solve_mixtures(block, W, mixtures, effort)
    return average


def negligible_share(problem: Problem) -> float:
    """Return the share of the loss that is not worth waiting for, or 0 if waiting costs nothing.

    A fit with p parameters takes about p/N of its loss out of the noise in N entries. What is left
    may be a tenth of that, which adds little to the error that the noise causes anyway.
    """
    entries = problem.blocks.summary.n_observed
    if entries * problem.rank < _CHEAP:
        return 0.0
    return min(_MOST_LEFT, _OF_THE_NOISE * problem.rank * sum(problem.blocks.shape) / entries)


def share_left(losses: list[float]) -> float:
    """Estimate the share of the loss that an endless run would still gain.

    If the gap closes like a power of the iteration, the gains over windows that each end half as
    late again as the last form a geometric series. A quicker fall is overestimated.
    """
    count = len(losses)
    if count <= _PLATEAU:
        return math.inf
    first, middle, now = (min(losses[: round(count * part)]) for part in (4 / 9, 2 / 3, 1))
    earlier, later = first - middle, middle - now
    if later >= earlier or min(losses[:-_PLATEAU]) - now > _MOST_LEFT * now:
        return math.inf
    return later**2 / (earlier - later) / now
