"""Leading singular vectors, by subspace iteration."""

from collections.abc import Callable

import numpy as np

from bssmf_kernels.layout import Array


def subspace_iteration(product: Callable[[Array], Array], vectors: Array, steps: int) -> Array:
    """Return the leading eigenvectors of a symmetric matrix, given its `product` and a guess."""
    for _ in range(steps):
        vectors = orthonormal(product(vectors))
    return vectors


def right_vectors(matrix: Array, guess: Array | int, steps: int) -> Array:
    """Return the leading right singular vectors, from a guess at them or from their number."""
    if isinstance(guess, int):
        guess = np.random.default_rng(0).standard_normal((matrix.shape[1], guess))
    return subspace_iteration(lambda right: matrix.T @ orthonormal(matrix @ right), guess, steps)


def orthonormal(spanning: Array) -> Array:
    """Return orthonormal directions of the span, the strongest first. Empty ones become 0."""
    spanning64 = spanning.astype(np.float64, copy=False)
    squares, rotation = np.linalg.eigh(spanning64.T @ spanning64)
    real = squares > 1e-12 * squares[-1] + (100 * np.finfo(spanning.dtype).eps) ** 2 * squares[-1]
    rotation = (rotation * real / np.sqrt(np.where(real, squares, 1)))[:, ::-1]
    # In NumPy 2.2, a product with a reversed view is many times slower.
    return np.asarray(spanning64 @ rotation.copy(), spanning.dtype)
