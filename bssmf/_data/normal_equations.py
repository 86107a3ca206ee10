"""Normal equations held as arrays, which can be added up, given a prior, or inverted."""

import numpy as np

from bssmf_kernels import sparse
from bssmf_kernels.layout import CSR, Array, Quadratic, no_lines, pad
from bssmf_kernels.normal import normal_equations

_RUN = 64  # rows that are added up in their own precision


def _sum_of_rows(factor: Array) -> Array:
    """NumPy is slow along short rows, so BLAS first adds up runs of them."""
    runs, width = len(factor) // _RUN, factor.shape[1]
    sums = np.ones(_RUN, factor.dtype) @ factor[: runs * _RUN].reshape(_RUN, runs * width)
    return np.vstack([sums.reshape(runs, width), factor[runs * _RUN :]]).sum(0, np.float64)  # type: ignore[no-any-return]


def mask_product(lines: CSR, sign: float, factor: Array) -> Array:
    """Return M @ factor. With `sign` -1, `lines` are the holes of a mask of ones.

    Without any lines, all rows have the same product, and only one is returned.
    """
    if not len(lines.pointer) or not factor.size:
        return _sum_of_rows(factor)[None]
    product = sparse.product(lines._replace(values=lines.values[:0]), factor)
    if sign < 0:
        np.subtract(_sum_of_rows(factor), product, out=product)
    return product


def to_normal_equations(problem: Quadratic) -> Quadratic:
    """Return the same problems without entries or fixed rows, so that they can be added up."""
    sums = normal_equations(problem) if len(problem.pointer) else (problem.matrix, problem.linear)
    return without_entries(problem.constant, sums[0], sums[1], problem.rank)


def without_entries(constant: Array, matrix: Array, linear: Array, rank: int) -> Quadratic:
    lines, nothing = no_lines(matrix.dtype), np.empty((0, 0), matrix.dtype)
    return Quadratic(constant, matrix, linear, *lines, 1.0, nothing, rank)


def added(left: Quadratic, right: Quadratic) -> Quadratic:
    """A matrix for each row is large, and was made for this sum, so it is added to in place."""
    room = left.matrix if len(left.matrix) > 1 else None
    return left._replace(
        constant=left.constant + right.constant,
        matrix=np.add(left.matrix, right.matrix, out=room),
        linear=left.linear + right.linear,
    )


def less_means(
    product: Array, lines: CSR, sign: float, fixed: Array, means: Array, by_column: bool
) -> Array:
    """Turn X @ fixed, or Xᵀ @ fixed, into that of X less its rows' means, in place."""
    factor = pad(fixed * means[:, None], fixed.dtype) if by_column else fixed
    sums = mask_product(lines, sign, factor)
    product -= sums if by_column else sums * means[:, None]
    return product
