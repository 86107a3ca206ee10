"""A fit's components: how each would split, what merging two would cost, and those moves.

Both moves change WH by one outer product d eᵀ. Near a fit, that lowers the loss by dᵀ R e, for the
residuals R, and raises it by ½ Σ M[i, j] d[i]² e[j]² / variance[i, j].
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._common.lazy import cached_property
from bssmf._problem.losses import Loss
from bssmf._problem.problem import Problem
from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array, pad

_POWER_STEPS, _SHARP_STEPS = 5, 3
_FURTHEST = 3.0  # in standard deviations: how far one sample may pull an even split
_SHORTLIST = 24  # pairs
_TINY = 1e-30


class Splits(NamedTuple):
    """Each component's split: a column of each array."""

    gains: Array
    directions: Array  # m × r, from one half to the other
    sides: Array  # n × r, whether a sample goes with the second half
    shares: Array  # of the second half


class Merges(NamedTuple):
    """The cheapest pairs, in order."""

    pairs: Array
    costs: Array


@dataclass(frozen=True)
class Components:
    """Unpadded factors in the solver's units. The rank need not be the problem's."""

    problem: Problem
    W: Array
    H: Array
    softening: float = 5.0  # times the solver's: how far it moves towards the means, as a start

    @classmethod
    def of(cls, solver: Solver) -> "Components":
        return cls.at(solver.problem, solver.W, solver.H)

    @classmethod
    def at(cls, problem: Problem, W: Array, H: Array) -> "Components":
        """Copy the factors. Off the simplex, free components get the size of the mean sample."""
        sizes, W = np.ones(problem.rank, W.dtype), W[:, : problem.rank]
        if not problem.mixtures.simplex:
            sums = np.abs(W).sum(axis=0)
            sizes = np.where(sums > 0, sums / (np.abs(problem.row_means).sum() or 1), sizes)
            sizes[: problem.known.n_components] = 1
        return cls(problem, W / sizes, H * sizes)

    @property
    def rank(self) -> int:
        return int(self.W.shape[1])

    @cached_property
    def free(self) -> Array:
        """The components that neither `known_W` nor `known_H` says anything of."""
        return np.setdiff1d(np.arange(self.rank), self.problem.known.anchored)

    @cached_property
    def _amounts(self) -> Array:
        return np.asarray(self.H * (self.problem.copies[:, None] > 0))

    @cached_property
    def _sizes(self) -> Array:
        """What each sample multiplies the variance by."""
        if not self.problem.loss.counts:
            return np.ones((len(self.H), 1), self.H.dtype)
        sizes = self._amounts.sum(axis=1, keepdims=True)
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def _precisions(self) -> Array:
        return np.asarray(self.problem.copies[:, None] / self._sizes)

    @cached_property
    def _uses(self) -> Array:
        return np.asarray(self.problem.copies @ np.abs(self._amounts) + _TINY)

    @cached_property
    def _surroundings(self) -> Array:
        """Which mixture the users of each component have, times its use: a column for each."""
        return np.asarray((self._amounts * self._precisions).T @ self._amounts)

    def _row_curvatures(self, e: Array) -> Array:
        """Return Σ M[i, j] e[j]² / size[j], for each row and each column of e."""
        self.problem.blocks.scatter("scratch", e * e / self._sizes)
        return self.problem.blocks.total(_sums_by_row)[:, : e.shape[1]]

    @cached_property
    def _weights(self) -> Array:
        """How much each sample says of each component. A column sums to 1."""
        weights = self._amounts**2 * self._precisions + _TINY
        return np.asarray(weights / weights.sum(axis=0))

    @cached_property
    def _among_users(self) -> tuple[Array, Array]:
        """The rows' means and variances, among the users of each component."""
        means = self.W @ (self._surroundings / self._uses)
        return means, self.problem.loss.solver_variances(means, 0.01)

    def splits(self, rng: np.random.Generator) -> Iterator[Splits]:
        """Cut each component's samples along the leading direction of their residuals.

        The second result favours a few samples that differ a lot, such as a rare type or a family.
        """
        places = rng.standard_normal(self.H.shape).astype(self.H.dtype)
        for steps, sharp in (_POWER_STEPS, False), (_SHARP_STEPS, True):
            for _ in range(steps):
                places = places * np.abs(places) if sharp else places.clip(-_FURTHEST, _FURTHEST)
                places = _standardised(self._places(self._split_at(places)), self._weights)
            yield self._split_at(_smaller_part(places, self._weights))

    def _split_at(self, places: Array) -> Splits:
        """Return how each component changes with the samples' places."""
        problem, dtype, (means, variances) = self.problem, self.W.dtype, self._among_users
        centres = (self._weights * places).sum(axis=0)
        offsets = places.astype(dtype) - centres
        curvatures = _not_nothing(self._row_curvatures(self._amounts * offsets))
        problem.blocks.scatter("scratch", np.c_[self._amounts, self._amounts * offsets])
        pulls = problem.blocks.total(
            _residuals_times, problem.loss, _beside(self.W, 0), self.rank, False
        )
        directions = (pulls / curvatures).astype(dtype) * variances
        # A long step meets about the variance at a third of its way.
        ends = np.where(pulls > 0, offsets.max(axis=0) / 3, offsets.min(axis=0) / 3)
        met = problem.loss.solver_variances(means + directions * ends, 0.01)
        directions *= np.minimum(variances / met, 1)
        return Splits(0.5 * (directions * pulls).sum(axis=0), directions, places, centres)

    def _places(self, splits: Splits) -> Array:
        """Return how far each sample would go along each direction."""
        problem, H, sizes, directions = self.problem, self._amounts, self._sizes, splits.directions
        problem.blocks.scatter("scratch", np.c_[H, 0 * H])
        both = _beside(self.W, directions)
        pulls = problem.blocks.gather(_residuals_times, problem.loss, both, self.rank, True)
        squares = pad(directions * directions / self._among_users[1], H.dtype)
        curvatures = (
            _not_nothing(problem.blocks.gather(_sums_by_column, squares)[:, : self.rank]) / sizes
        )
        # A sample that hardly uses a component says little of it.
        uses = np.abs(H) + 0.3 * sizes * (self._weights * np.abs(H) / sizes).sum(axis=0)
        return np.asarray(np.sign(H) * pulls / (curvatures * uses + _TINY), H.dtype)

    def merges(self) -> Merges:
        """Estimate the costs before any other component makes up for the loss."""
        H, uses, free = self._amounts, self._uses, self.free
        one, other = (free[places] for places in np.triu_indices(len(free), 1))
        share = uses[one] / (uses[one] + uses[other])
        if len(one) > (most := max(_SHORTLIST, self.rank)):
            shapes = self.W / np.sqrt(
                self.problem.loss.solver_variances(self.problem.row_means[:, None], 0.1)
            )
            if self.problem.loss.counts:  # A rare word's variance is mostly its own topic's.
                shapes = np.sqrt(self.W.clip(0))
            shapes = shapes * np.sqrt(self._row_curvatures(np.sqrt(self._sizes)))
            apart = _squared_gaps(shapes.T @ shapes, one, other, 1, 1)
            unlike = _squared_gaps(self._surroundings, one, other, 1 - share, share)
            kept = np.argsort(apart * unlike)[:most]
            one, other, share = one[kept], other[kept], share[kept]
        mixtures = self._surroundings[:, one] + self._surroundings[:, other]
        variances = self.problem.loss.solver_variances(
            self.W @ (mixtures / (uses[one] + uses[other])), 1e-3
        )
        curvatures = self._row_curvatures(share * H[:, other] - (1 - share) * H[:, one])
        gaps = self.W[:, one] - self.W[:, other]
        costs = 0.5 * (gaps * gaps / variances * curvatures).sum(axis=0)
        order = np.argsort(costs, kind="stable")
        return Merges(np.c_[one, other][order], costs[order])

    def split(self, splits: Splits, chosen: Array) -> "Components":
        """The second halves come last."""
        directions, sides = splits.directions[:, chosen], splits.sides[:, chosen]
        W, H = np.c_[self.W, self.W[:, chosen] + directions], np.c_[self.H, self.H[:, chosen]]
        for half in chosen, slice(self.rank, None):
            W[:, half] -= splits.shares[chosen] * directions
        H[:, chosen] *= ~sides
        H[:, self.rank :] *= sides
        return Components(self.problem, W, H)

    def merged(self, pairs: Array) -> "Components":
        """The last components fill the gaps, so that the others keep their places."""
        W, H, (one, other) = self.W.copy(), self.H.copy(), np.transpose(pairs)
        share = self._uses[other] / (self._uses[one] + self._uses[other])
        W[:, one] += share * (W[:, other] - W[:, one])
        H[:, one] += H[:, other]
        order = np.arange(rank := self.rank - len(pairs))
        order[other[other < rank]] = np.setdiff1d(np.arange(rank, self.rank), other)
        return Components(self.problem, W[:, order], H[:, order])

    def __call__(self, problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
        """Serve as a start."""
        W, share = problem.feasible(self.W)[:, : self.rank], self.softening * solver.softening
        W = W + share * (problem.row_means[:, None] - W)
        H = self.H + share * (self.H.mean(axis=1, keepdims=True) - self.H)
        problem.blocks.scatter("H", np.maximum(H, problem.mixtures.least))
        return problem.feasible(W)


def _not_nothing(sums: Array) -> Array:
    """The sum over an empty row or column may be rounding, of either sign."""
    return np.asarray(np.maximum(sums, 1e-4 * sums.mean(axis=0) + _TINY))


def _standardised(places: Array, weights: Array) -> Array:
    places = places - (weights * places).sum(axis=0)
    places = places / (np.abs(places).max(axis=0) + _TINY)  # Squares might overflow.
    return np.asarray(places / (np.sqrt((weights * places * places).sum(axis=0)) + 1e-8))


def _smaller_part(places: Array, weights: Array) -> Array:
    """Mark the smaller of the two clusters that each column of centred places falls into."""
    order = np.argsort(places, axis=0)
    places_in_order, weights = (np.take_along_axis(one, order, 0) for one in (places, weights))
    below, sums = (np.cumsum(one, 0, np.float64) for one in (weights, weights * places_in_order))
    cuts = (sums**2 / np.maximum(below * (1 - below), 1e-5)).argmax(axis=0)
    at_the_cuts = cuts, np.arange(len(cuts))
    return np.asarray((places > places_in_order[at_the_cuts]) ^ (below[at_the_cuts] < 0.5))


def _squared_gaps(gram: Array, one: Array, other: Array, a: Array | int, b: Array | int) -> Array:
    """Return ‖a u − b v‖², for pairs of the vectors of a Gram matrix."""
    return np.asarray(
        a * a * gram[one, one] + b * b * gram[other, other] - 2 * a * b * gram[one, other]
    )


def _beside(left: Array, right: Array | int) -> Array:
    return pad(np.c_[left, np.broadcast_to(right, left.shape)], left.dtype)


def _residuals_times(block: Block, loss: Loss, W: Array, rank: int, by_column: bool) -> Array:
    """Return R V or Rᵀ V. One factor has V beside it and the other has zeros, so WH is the fit."""
    H = block.state.take_scratch()
    x, fixed = (H, W) if by_column else (W, H)
    return loss.descents(block, x, fixed, 2 * rank, by_column=by_column)[:, rank : 2 * rank]


def _sums_by_row(block: Block) -> Array:
    return block.data.observed_sums(block.state.take_scratch(), by_column=False)


def _sums_by_column(block: Block, rows: Array) -> Array:
    sums = block.data.observed_sums(rows, by_column=True)
    return np.broadcast_to(sums, (block.width, sums.shape[1]))
