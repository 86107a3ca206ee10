"""Normal equations held as arrays, which can be added up, given a prior, or inverted."""

import numpy as np

from bssmf_kernels import sparse
from bssmf_kernels.layout import Array, Lines, Quadratic, no_lines, pack, pad
from bssmf_kernels.moments import second_moments


def mask_product(lines: Lines, sign: float, factor: Array) -> Array:
    """Return M @ factor. With `sign` -1, `lines` are the holes of a mask of ones."""
    product = sparse.product(lines._replace(values=lines.values[:0]), factor)
    if sign < 0:
        np.subtract(factor.sum(axis=0, dtype=np.float64), product, out=product)
    return product


def explicit(problem: Quadratic, covariances: Array | None = None) -> Quadratic:
    """Return the same problems without entries: in expectation, if the fixed rows have covariances.

    The matrices are new, so the caller may change them.
    """
    fixed, rank = problem.fixed, problem.rank
    nothing = np.empty((0, 0), fixed.dtype)
    if len(problem.pointer):
        moments = second_moments(fixed, nothing if covariances is None else covariances, rank)
        matrix = mask_product(problem.lines, problem.sign, moments)
    else:
        matrix = problem.matrix.copy()
        if covariances is not None:
            matrix += len(fixed) * covariances.mean(axis=0, dtype=np.float64)
    linear = problem.linear if len(problem.linear) else sparse.product(problem.lines, fixed)
    return Quadratic(problem.constant, matrix, linear, *no_lines(fixed.dtype), 1.0, nothing, rank)


def with_penalty(problem: Quadratic, stiffness: Array, centres: Array) -> Quadratic:
    """Add ½ (x - c)ᵀ stiffness (x - c), less its constant, for each row's centre c.

    A matrix for each row is changed in place, since there may be no room for a copy.
    """
    dtype = problem.fixed.dtype
    matrix, linear = pack(stiffness, dtype), pad(centres @ stiffness, dtype)
    if len(problem.matrix):
        matrix = np.add(
            problem.matrix, matrix, out=problem.matrix if len(problem.matrix) > 1 else None
        )
        linear += problem.linear
    return problem._replace(matrix=matrix, linear=linear)
