"""The posterior of one factor's rows, given that of the other factor."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from bssmf._data.base import Matrix
from bssmf._data.normal_equations import without_entries
from bssmf._problem.factor import Factor
from bssmf._solvers.learned.frame import Frame
from bssmf._solvers.learned.prior import Prior
from bssmf_kernels import sparse
from bssmf_kernels.layout import (
    RIDGE,
    Array,
    Quadratic,
    Region,
    diagonal,
    off_diagonal_twice,
    pad,
    unpack,
)
from bssmf_kernels.moments import invert, second_moments
from bssmf_kernels.qp import Effort


class FactorPosterior(NamedTuple):
    means: Array
    covariances: Array  # packed, or else held in the frame. Empty for a point estimate.
    levels: Array | None = None  # of noise, if entries are weighted by them
    frame: Frame | None = None

    @property
    def weights(self) -> Array:
        return np.ones(len(self.means)) if self.levels is None else 1 / self.levels

    def mean_covariance(self, rank: int, copies: Array | None = None) -> Array:
        if not self.covariances.size:
            return np.zeros((rank, rank))
        if copies is None or len(self.covariances) == 1:
            copies = np.ones(len(self.covariances), self.covariances.dtype)
        mean = (copies @ self.covariances).astype(np.float64) / (copies.sum(dtype=float) or 1)
        return unpack(mean, rank) if self.frame is None else self.frame.mean(mean[None])

    def packed_covariances(self, dtype: np.dtype) -> Array:
        """At a high rank they are large, so they are made in the result's precision at once."""
        own = self.covariances
        return own.astype(dtype) if self.frame is None else self.frame.whole(own, dtype)


def expected(data: Matrix, other: FactorPosterior, rank: int, *, by_column: bool) -> Quadratic:
    """Return explicit problems in expectation. The matrices are new, so they may be changed."""
    fixed, covariances, levels, _ = other
    weighted = fixed if levels is None else pad(fixed / levels[:, None], fixed.dtype)
    problem = data.problems(weighted, rank, by_column=by_column)
    if len(problem.pointer) or levels is not None or (data.copies is not None and not by_column):
        moments = second_moments(fixed, covariances, rank)
        if levels is not None:
            moments *= (1 / levels[:, None]).astype(fixed.dtype)
        matrix = data.observed_sums(moments, by_column=by_column).astype(fixed.dtype, copy=False)
        if problem.sign < 0:
            places = diagonal(rank)
            matrix[:, places] += RIDGE * np.finfo(fixed.dtype).eps * moments[:, places].sum(axis=0)
    else:
        matrix = problem.matrix.copy()
        matrix += len(fixed) * covariances.mean(axis=0, dtype=np.float64)
    linear = problem.linear if len(problem.linear) else sparse.product(problem.lines, weighted)
    return without_entries(problem.constant, matrix, linear, rank)


def _expected_squares(problem: Quadratic, x: Array, covariances: Array) -> Array:
    rank, twice = problem.rank, off_diagonal_twice(problem.rank)
    if len(problem.matrix) == 1:
        shared, means = problem.matrix[0].astype(np.float64), x[:, :rank]
        curved = np.einsum("ik,ik->i", means @ unpack(shared, rank), means)
        curved += np.einsum("ip,p->i", covariances, shared * twice)
    else:
        terms = second_moments(x, covariances, rank)
        terms *= problem.matrix
        curved = np.einsum("ip,p->i", terms, twice)
    straight = np.einsum("ik,ik->i", problem.linear, x, dtype=np.float64)
    return np.asarray(curved + 2 * (problem.constant - straight))


def reweighted(problem: Quadratic, levels: Array | None) -> Quadratic:
    """Return a copy of the problems, each divided by its level of noise if there are any."""
    if levels is None:
        return problem._replace(matrix=problem.matrix.copy())
    weights = (1 / levels[:, None]).astype(problem.linear.dtype)
    return problem._replace(matrix=problem.matrix * weights, linear=problem.linear * weights)


@dataclass(frozen=True)
class Inference:
    """How a factor's posterior is found, with a whole covariance for each row."""

    prior: Prior
    noise: float
    factor: Factor
    effort: Effort
    relaxation: float  # how far to go towards the optimum, where 1 is all the way
    frame: Frame | None
    final_steps: ClassVar[int] = 1  # that reach the optimum

    def problems(
        self, data: Matrix, other: FactorPosterior, x: Array, *, by_column: bool, constants: bool
    ) -> Quadratic:
        """Return the rows' problems in expectation. `constants` gives each its own loss at 0."""
        if not other.covariances.size:  # Point estimates need no matrix for each row.
            return data.problems(other.means, self.prior.rank, by_column=by_column)
        problem = expected(data, other, self.prior.rank, by_column=by_column)
        if not constants:
            return problem
        return problem._replace(constant=data.half_squares(other.weights, by_column=by_column))

    def move(self, problem: Quadratic, features: Array, x: Array) -> None:
        """Move `x` to its rows' posterior means."""
        self._solve(problem, features, x)

    def update(self, problem: Quadratic, features: Array, x: Array) -> tuple[Array, float]:
        """Move `x`, and return its covariances and their mean log-determinant.

        They take the place of the problems' matrices.
        """
        matrix = self._solve(problem, features, x).matrix
        return matrix, invert(matrix, problem.rank, self.noise, in_plane=self.prior.simplex)

    def _solve(self, problem: Quadratic, features: Array, x: Array) -> Quadratic:
        """Move `x`, and return the problems with the prior in them."""
        problem = self.prior.penalty(features, self.noise).added_to(problem)
        before = x.copy()
        self.factor.solve(problem, x, self.effort)
        if self.relaxation != 1:
            x += (self.relaxation - 1) * (x - before)
            make_feasible(x[:, : problem.rank], self.factor.region)
            self.factor.project_groups(x)
        return problem

    def squares(self, problem: Quadratic, own: FactorPosterior) -> Array:
        """Return each row's expected sum of squared residuals."""
        return _expected_squares(problem, own.means, own.covariances)


def make_feasible(x: Array, region: Region) -> Array:
    """Clip unpadded rows in place. On the simplex they must sum to about 1 already."""
    np.clip(x, region.lower[:, None], region.upper[:, None], out=x)
    if region.simplex:
        x /= x.sum(axis=1, keepdims=True)
    return x
