"""Axes along which the matrices of all a factor's rows are nearly diagonal.

In their units the prior is 1 in every direction, and the data's mean precision is diagonal. Along
most of them the data says next to nothing. So a row's matrix is held as a packed block for the
leading axes, and as a diagonal for the others.
"""

from typing import NamedTuple

import numpy as np

from bssmf._solvers.learned.prior import Prior
from bssmf_kernels.dense import plain, product
from bssmf_kernels.layout import (
    Array,
    diagonal,
    off_diagonal_twice,
    pack,
    packed_width,
    pad,
    padded_width,
    triangle,
    unpack,
    zeros,
)

_FEWEST = 16  # leading axes
_AT_ONCE = 256  # entries of a whole matrix


class Frame(NamedTuple):
    axes: Array  # in columns. There is one fewer on the simplex.
    leading: int

    @classmethod
    def of(cls, prior: Prior, squares: Array, covariance: Array, left_out: float) -> "Frame":
        """Take the other factor's mean outer product and mean covariance, over the noise.

        Along all but the leading axes together, an entry weighs at most `left_out` times the prior.
        """
        axes = prior.root @ np.linalg.eigh(prior.root.T @ (squares + covariance) @ prior.root)[1]
        shares = np.einsum("ka,ka->a", axes, squares @ axes)
        order = np.argsort(shares)
        leading = padded_width(int(np.count_nonzero(shares[order].cumsum() > left_out)))
        return cls(axes[:, order[::-1]], min(max(leading, _FEWEST), len(order)))

    def zeros(self, count: int, dtype: np.dtype) -> Array:
        return zeros((count, padded_width(len(self.axes)) + packed_width(self.leading)), dtype)

    def parts(self, matrices: Array) -> tuple[Array, Array]:
        """Return views of the padded diagonals, and of the blocks."""
        width = padded_width(len(self.axes))
        return matrices[:, :width], matrices[:, width:]

    def padded(self, dtype: np.dtype) -> Array:
        """Return the axes in a square as wide as the factors."""
        square = zeros((padded_width(len(self.axes)),) * 2, dtype)
        square[: len(self.axes), : self.axes.shape[1]] = self.axes
        return square

    def add_turned(self, out: Array, matrices: Array, source: "Frame", turn: Array) -> None:
        """Add turnᵀ M turn to `out`, for each matrix M of another frame. `turn` is padded."""
        (diagonals, blocks), (variances, packed) = self.parts(out), source.parts(matrices)
        ours, its, squares = self.leading, source.leading, np.square(turn)
        spread = variances @ squares
        blocks += pack(turn[:its, :ours].T @ unpack(packed, its) @ turn[:its, :ours])
        blocks[:, diagonal(ours)] += spread[:, :ours]
        diagonals[:, ours:] += spread[:, ours:] + packed[:, diagonal(its)] @ squares[:its, ours:]

    def traces(self, first: Array, second: Array) -> Array:
        """Return the trace of the product of each pair of matrices."""
        twice = np.r_[np.ones(padded_width(len(self.axes))), off_diagonal_twice(self.leading)]
        return np.asarray(np.einsum("jp,jp,p->j", first, second, twice))

    def mean(self, covariances: Array) -> Array:
        """Return the mean of covariances along these axes, as an ordinary matrix."""
        variances, block = self.parts(covariances.mean(axis=0, dtype=np.float64, keepdims=True))
        matrix = np.diag(variances[0, : self.axes.shape[1]])
        matrix[: self.leading, : self.leading] += unpack(block[0], self.leading)
        return np.asarray(self.axes @ matrix @ self.axes.T)

    def whole(self, covariances: Array, wanted: np.dtype) -> Array:
        """Return them as ordinary packed matrices, whose entries are linear in theirs."""
        (rank, count), dtype = self.axes.shape, covariances.dtype
        (rows, columns), (first, second) = triangle(rank), triangle(self.leading)
        out = np.zeros((len(covariances), packed_width(rank)), wanted)
        source = plain(covariances)
        for left in range(0, len(rows), _AT_ONCE):
            u, v = (self.axes[places[left : left + _AT_ONCE]] for places in (rows, columns))
            variances, block = self.parts(table := self.zeros(len(u), dtype))
            variances[:, :count] = u * v
            block[:, : len(first)] = u[:, first] * v[:, second]
            block[:, : len(first)] += u[:, second] * v[:, first] * (first != second)
            found = product(source, pad(table.T), len(u), transpose=False)
            out[:, left : left + len(u)] = found[:, : len(u)]
        return out
