"""The posterior at a high rank, where each row's matrices are held in a `Frame`.

They give its covariance, and the metric of a Newton step. The gradient is exact.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bssmf._data.base import Matrix
from bssmf._data.normal_equations import to_normal_equations, without_entries
from bssmf._solvers.learned.frame import Frame
from bssmf._solvers.learned.inference import FactorPosterior, Inference, make_feasible
from bssmf_kernels import sparse
from bssmf_kernels.descent import losses_and_descents
from bssmf_kernels.dual_step import Inverses, dual_step
from bssmf_kernels.layout import Array, Quadratic, diagonal, pad, unpack
from bssmf_kernels.moments import invert
from bssmf_kernels.qp import Effort

_EFFORT = Effort(sweeps=12, patience=9, tolerance=1e-3)


@dataclass(frozen=True)
class AlongAxes(Inference):
    """Its problems are posed in the step from x, along the frame's axes."""

    frame: Frame
    final_steps: ClassVar[int] = 3

    def problems(
        self, data: Matrix, other: FactorPosterior, x: Array, *, by_column: bool, constants: bool
    ) -> Quadratic:
        def sums(terms: Array) -> Array:
            return data.observed_sums(terms, by_column=by_column).astype(terms.dtype, copy=False)

        leading, axes = self.frame.leading, self.frame.padded(x.dtype)
        problem = _of_means(data, other, self.prior.rank, by_column)
        if constants:
            problem = problem._replace(
                constant=data.half_squares(other.weights, by_column=by_column)
            )
        losses, descents = losses_and_descents(problem, x)
        matrix, along = self.frame.zeros(len(x), x.dtype), _rooted(other) @ axes
        found = without_entries(losses, matrix, descents @ axes, problem.rank)
        diagonals, blocks = self.frame.parts(matrix)
        block = data.problems(pad(along[:, :leading]), leading, by_column=by_column)
        blocks += to_normal_equations(block._replace(values=block.values[:0])).matrix
        diagonals[:, leading:] += sums(pad(np.square(along[:, leading:])))[:, : len(axes) - leading]
        if other.frame is not None:
            covariances = other.covariances
            if other.levels is not None:
                covariances = pad(covariances * other.weights[:, None], x.dtype)
            self._add_covariances(found, sums(covariances), other.frame, x)
        np.maximum(diagonals, 0, out=diagonals)  # Taking out holes rounds.
        return found

    def _add_covariances(
        self, problem: Quadratic, summed: Array, its_frame: Frame, x: Array
    ) -> None:
        """Add ½ xᵀDx, where D is the sum of the other factor's covariances over a row's entries."""
        its_axes, its = its_frame.padded(x.dtype), its_frame.leading
        variances, packed = its_frame.parts(summed)
        turn, seen = its_axes.T @ self.frame.padded(x.dtype), x @ its_axes
        pulls = variances * seen
        pulls[:, :its] = np.einsum("jkl,jl->jk", unpack(packed, its), seen[:, :its])
        problem.constant[:] += 0.5 * np.einsum("jk,jk->j", pulls, seen)
        problem.linear[:] -= pulls @ turn
        self.frame.add_turned(problem.matrix, summed, its_frame, turn)

    def move(self, problem: Quadratic, features: Array, x: Array) -> None:
        self.update(problem, features, x)

    def update(self, problem: Quadratic, features: Array, x: Array) -> tuple[Array, float]:
        prior, (axes, leading) = self.prior, self.frame
        (rank, count), (diagonals, blocks) = axes.shape, self.frame.parts(problem.matrix)
        variances, inverses = pad(diagonals), pad(blocks)
        inverses[:, diagonal(leading)] += self.noise
        determinant = invert(inverses, leading, self.noise, in_plane=False)
        rest = variances[:, leading:count]
        np.divide(self.noise, rest + self.noise, out=rest)
        determinant += float(np.log(rest).sum(dtype=np.float64)) / len(x)

        descents, coordinates = pad(problem.linear), prior.precision @ axes
        descents /= self.noise
        descents[:, :count] -= x[:, :rank] @ coordinates - features @ (
            prior.coefficients @ coordinates
        )
        descents *= self.relaxation
        metric = Inverses(self.frame.padded(x.dtype)[:rank], inverses, variances, leading)
        dual_step(metric, descents, self.factor.region, x, _EFFORT)
        if prior.simplex:
            make_feasible(x[:, :rank], self.factor.region)
        self.factor.project_groups(x)
        diagonals[:], blocks[:] = variances, inverses
        return problem.matrix, determinant + prior.log_determinant

    def squares(self, problem: Quadratic, own: FactorPosterior) -> Array:
        """The residuals are those where the problems were posed."""
        if not own.covariances.size:
            return 2 * problem.constant
        covariances = own.covariances
        if own.frame is not None and own.frame is not self.frame:
            coordinates = Frame(self.prior.precision @ self.frame.axes, 0).padded(covariances.dtype)
            turn = own.frame.padded(covariances.dtype).T @ coordinates
            covariances = self.frame.zeros(len(covariances), covariances.dtype)
            self.frame.add_turned(covariances, own.covariances, own.frame, turn)
        return 2 * problem.constant + self.frame.traces(problem.matrix, covariances)


def _of_means(data: Matrix, other: FactorPosterior, rank: int, by_column: bool) -> Quadratic:
    """Return the problems at the other factor's means, with each entry over its level of noise."""
    if other.levels is None:
        return data.problems(other.means, rank, by_column=by_column)
    weights, dtype = other.weights[:, None], other.means.dtype
    problem = data.problems(_rooted(other), rank, by_column=by_column)
    pulled = data.problems(pad(other.means * weights, dtype), rank, by_column=by_column)
    linear = pulled.linear if len(pulled.linear) else sparse.product(pulled.lines, pulled.fixed)
    return problem._replace(linear=linear, values=problem.values[:0])


def _rooted(other: FactorPosterior) -> Array:
    """Return the other factor's means, each over the root of its level of noise."""
    if other.levels is None:
        return other.means
    return pad(other.means * np.sqrt(other.weights[:, None]), other.means.dtype)
