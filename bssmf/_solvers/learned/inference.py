"""The posterior of one factor's rows, given that of the other factor."""

from typing import NamedTuple

import numpy as np

from bssmf._data.explicit import mask_product, without_entries
from bssmf._data.matrix import Matrix
from bssmf._problem.factor import Factor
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
    """The posterior of the factor that is held fixed."""

    means: Array
    covariances: Array
    levels: Array | None = None  # of noise, if entries are weighted by them


def expected(data: Matrix, other: FactorPosterior, rank: int, *, by_column: bool) -> Quadratic:
    """Return explicit problems in expectation. The matrices are new, so they may be changed."""
    fixed, covariances, levels = other
    weighted = fixed if levels is None else pad(fixed / levels[:, None], fixed.dtype)
    problem = data.problems(weighted, rank, by_column=by_column)
    if len(problem.pointer) or levels is not None:
        moments = second_moments(fixed, covariances, rank)
        if levels is not None:
            moments *= (1 / levels[:, None]).astype(fixed.dtype)
        matrix = mask_product(problem.lines, problem.sign, moments).astype(fixed.dtype, copy=False)
        if problem.sign < 0:
            places = diagonal(rank)
            matrix[:, places] += RIDGE * np.finfo(fixed.dtype).eps * moments[:, places].sum(axis=0)
    else:
        matrix = problem.matrix.copy()
        matrix += len(fixed) * covariances.mean(axis=0, dtype=np.float64)
    linear = problem.linear if len(problem.linear) else sparse.product(problem.lines, weighted)
    return without_entries(problem, matrix, linear)


def with_constants(
    problem: Quadratic, data: Matrix, other: FactorPosterior, by_column: bool
) -> Quadratic:
    """Give each problem its own loss at 0, which `expected_squares` needs."""
    weights = np.ones(len(other.means)) if other.levels is None else 1 / other.levels
    return problem._replace(constant=data.half_squares(weights, by_column=by_column))


def expected_squares(problem: Quadratic, x: Array, covariances: Array) -> Array:
    """Return each row's expected sum of squared residuals."""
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


class Inference(NamedTuple):
    """What the posterior of a factor depends on, beside its problems."""

    prior: Prior
    noise: float
    factor: Factor
    effort: Effort
    relaxation: float = 1.0  # how far to go towards the optimum, where 1 is all the way

    def move(self, problem: Quadratic, features: Array, x: Array) -> Quadratic:
        """Move `x` to its rows' posterior means, and return the problems that gave them."""
        problem = self.prior.penalty(features, self.noise).added_to(problem)
        before = x.copy()
        self.factor.solve(problem, x, self.effort)
        if self.relaxation != 1:
            x += (self.relaxation - 1) * (x - before)
            make_feasible(x[:, : problem.rank], self.factor.region)
        return problem

    def update(self, problem: Quadratic, features: Array, x: Array) -> tuple[Array, float]:
        """Move `x`, and return its covariances and their mean log-determinant.

        They take the place of the problems' matrices.
        """
        matrix = self.move(problem, features, x).matrix
        return matrix, invert(matrix, problem.rank, self.noise, in_plane=self.prior.simplex)


def make_feasible(x: Array, region: Region) -> Array:
    """Clip unpadded rows in place. On the simplex they must sum to about 1 already."""
    np.clip(x, region.lower[:, None], region.upper[:, None], out=x)
    if region.simplex:
        x /= x.sum(axis=1, keepdims=True)
    return x
