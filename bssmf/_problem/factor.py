"""What is asked of one factor: a region for its rows, what is known of them, and a penalty.

Every least-squares step and every Newton step, on W or on H, is taken here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.base import Summary
from bssmf._data.normal_equations import to_normal_equations
from bssmf._problem.penalties import Majorizer, Penalty, both
from bssmf._problem.simplices import Simplices
from bssmf_kernels import newton_step, solve
from bssmf_kernels.layout import Array, Quadratic, Region, pad
from bssmf_kernels.qp import Effort

EXACT = Effort(sweeps=200, patience=3, tolerance=1e-12)


def mixture_region(model: str, dtype: np.dtype, least: float = 0.0) -> Region:
    """Return where a column of H lies: on the simplex, above `least`, or anywhere."""
    lower = {"bssmf": 0.0, "nmf": least, "mf": -np.inf}[model]
    return Region(model == "bssmf", np.array([lower], dtype), np.array([np.inf], dtype))


class Factor(NamedTuple):
    """Its rows `x` are padded, and in the solver's units."""

    region: Region
    rank: int
    penalty: Penalty | None = None
    simplices: Simplices | None = None  # of W's rows, within the region
    copies: Array | None = None  # that each row's loss counts for

    @property
    def simplex(self) -> bool:
        return self.region.simplex

    @property
    def least(self) -> float:
        """The lower bound of H, which all its rows share."""
        return self.region.lower[0]  # type: ignore[no-any-return]

    def at_iteration(self, iteration: int) -> "Factor":
        return self._replace(penalty=self.penalty and self.penalty.at_iteration(iteration))

    def within(self, block: Block) -> "Factor":
        """Return H's factor for one block, whose known proportions stay where they are."""
        own = self._replace(penalty=self.penalty.within(block.columns)) if self.penalty else self
        own = own._replace(copies=block.data.copies)
        if block.state.held is None:
            return own
        return own._replace(region=self.region._replace(held=block.state.held.astype(np.uint8)))

    def plus(self, penalty: Penalty | None) -> "Factor":
        return self._replace(penalty=both(self.penalty, penalty))

    def penalty_of(self, x: Array) -> float:
        return self.penalty.value(x[:, : self.rank]) if self.penalty else 0.0

    def solve(
        self,
        problem: Quadratic,
        x: Array,
        effort: Effort,
        solve_rows: Callable[[Quadratic, Region, Array, Effort], Array] = solve.solve,
    ) -> float:
        """Improve the feasible rows in place. Return their loss, without the penalty."""
        solve_rows = (
            self._solve_groups if self.simplices and solve_rows is solve.solve else solve_rows
        )
        if self.penalty is None:
            losses = solve_rows(problem, self.region, x, effort)
            return float(losses.sum() if self.copies is None else losses @ self.copies)
        loss = 0.0

        def step(problem: Quadratic, majorizer: Majorizer) -> Array:
            nonlocal loss
            objective = solve_rows(majorizer.added_to(problem), self.region, x, effort).sum()
            loss = float(objective) - majorizer.value(x[:, : self.rank])
            return x

        self._majorize_and(step, problem, x)
        return loss

    def newton_step(
        self, near: Quadratic, x: Array, reach: float, effort: Effort, *sizes: Array
    ) -> Array:
        """Return new rows, at most `reach` of the way to any bound. This uses up `near`."""
        if self.penalty is None:
            return self._step(near, x, reach, effort, *sizes)

        def step(near: Quadratic, majorizer: Majorizer) -> Array:
            near = majorizer.about(x[:, : self.rank]).added_to(near)
            return self._step(near, x, reach, effort, *sizes)

        return self._majorize_and(step, near, x)

    def _solve_groups(self, problem: Quadratic, box: Region, x: Array, effort: Effort) -> Array:
        assert self.simplices is not None
        rows, (new, own) = self.simplices.rows, self.simplices.improve(problem, box, x, effort)
        losses = solve.solve(problem, box, x, effort)
        x[rows, : self.rank], losses[rows] = new, own
        return losses

    def _step(
        self, near: Quadratic, x: Array, reach: float, effort: Effort, *sizes: Array
    ) -> Array:
        if self.simplices is None:
            return newton_step.newton_step(near, self.region, x, reach, effort, *sizes)
        own = self.simplices.improve(near, self.region, x, effort, reach)[0]
        new = newton_step.newton_step(near, self.region, x, reach, effort, *sizes)
        new[self.simplices.rows, : self.rank] = own
        return new

    def project_groups(self, x: Array) -> None:
        if self.simplices:
            self.simplices.project(x, self.region, slice(int(self.region.held.sum()), self.rank))

    def _majorize_and(
        self, step: Callable[[Quadratic, Majorizer], Array], problem: Quadratic, x: Array
    ) -> Array:
        """Take the penalty's steps, with Nesterov's momentum. Each uses up its problem."""
        assert self.penalty is not None
        ahead = last = x[:, : self.rank]
        if self.penalty.steps > 1:
            problem, last = to_normal_equations(problem), last.copy()
        for k in range(self.penalty.steps - 1):
            spare = problem._replace(matrix=pad(problem.matrix))
            now = step(spare, self.penalty.majorizer(ahead))[:, : self.rank].copy()
            ahead, last = now + k / (k + 3) * (now - last), now
        return step(problem, self.penalty.majorizer(ahead))


def count_used(H: Array) -> Array:
    """Count the components of which each row has more than a trace."""
    return np.asarray(np.count_nonzero(1e-4 * H.sum(axis=1, keepdims=True) < H, axis=1))


class Known(NamedTuple):
    W: Array | None = None  # the first columns of W, in the data's units
    H: Array | None = None  # r × n, with NaN where it is free. Beside a NaN are only zeros
    sizes: Array | float = 1.0  # what the solver multiplies the known components by

    def __bool__(self) -> bool:
        return self.W is not None or self.H is not None

    @property
    def n_components(self) -> int:
        return 0 if self.W is None else int(np.shape(self.W)[1])

    @property
    def columns(self) -> Array | None:
        """The positions of the samples whose proportions are known."""
        return None if self.H is None else np.flatnonzero(~np.isnan(self.H).any(axis=0))

    @property
    def ruled_out(self) -> Array | None:
        """Mark the zeros of the other samples, if they have any."""
        marks = None if self.H is None else (self.H == 0) & np.isnan(self.H).any(axis=0)
        return marks if marks is not None and marks.any() else None

    @property
    def anchored(self) -> Array:
        """The components that are known, or that a known sample has a share of."""
        shared = () if self.H is None else np.flatnonzero((self.H > 0).any(axis=1))
        return np.union1d(np.arange(self.n_components), shared).astype(int)

    def sized_for(self, summary: Summary, model: str, rank: int) -> "Known":
        """Bring each component to the size of the mean sample, where a free H makes up for that.

        Otherwise every floor and start would depend on the units in which they were given.
        """
        if self.W is None or model != "nmf" or not (means := summary.filled_means).any():
            return self
        if self.n_components == rank:  # One gross sample must not set the size for the others.
            means = means.clip(-1e4, 1e4)
        sums = np.abs(self.W).sum(axis=0, dtype=np.float64)
        return self._replace(sizes=np.abs(means).sum() / np.where(sums > 0, sums, 1))

    def sized_components(self, dtype: np.dtype) -> Array:
        assert self.W is not None
        return np.asarray(self.W * self.sizes, dtype)

    def hold_components(self, region: Region, rank: int) -> Region:
        if self.W is None:
            return region
        return region._replace(held=(np.arange(rank) < self.n_components)[None].view(np.uint8))

    def hold_proportions(self, blocks: Blocks, mixtures: Factor) -> None:
        """Put them into the blocks' H, and mark them. Off the simplex, their scale stays free."""
        if self.H is not None:
            blocks.scatter("held", ~np.isnan(self.H.T) if mixtures.simplex else self.H.T == 0)
            blocks.scatter("scratch", self.H.T)
            blocks.total(_put_proportions, mixtures)

    def write_components(self, W: Array, H: Array) -> None:
        """Put them into a result as they were given, and let H make up for their sizes."""
        if self.W is not None:
            H[:, : self.n_components] *= self.sizes
            W[:, : self.n_components] = self.W

    def write_proportions(self, H: Array) -> None:
        if self.H is not None:
            H[self.columns] = self.H.T[self.columns]
        if (ruled_out := self.ruled_out) is not None:
            rows = ruled_out.any(axis=0)
            H[rows] = _among(H[rows], ~ruled_out.T[rows])


def _among(H: Array, allowed: Array) -> Array:
    """Return the shares of the allowed components, which are equal where none has any."""
    H = np.where((H * allowed).any(axis=1, keepdims=True), H * allowed, allowed)
    return np.asarray(H / H.sum(axis=1, keepdims=True))


def _put_proportions(block: Block, mixtures: Factor) -> None:
    known, H = block.state.take_scratch()[:, : mixtures.rank], block.state.H[:, : mixtures.rank]
    size = 1 if mixtures.simplex else H.sum(axis=1, keepdims=True)
    H[:] = np.where(np.isnan(known), H, np.maximum(known * size, mixtures.least))
    if mixtures.simplex:
        partly = np.isnan(known).any(axis=1) & (known == 0).any(axis=1)
        H[partly] = _among(H[partly], np.isnan(known[partly]))
