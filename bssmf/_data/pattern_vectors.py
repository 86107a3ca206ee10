"""The leading singular vectors of the 0/1 pattern, for the learned prior and for lists."""

from collections.abc import Callable

import numpy as np

from bssmf._data.base import Matrix
from bssmf._data.normal_equations import mask_product
from bssmf._data.subspace import orthonormal, subspace_iteration
from bssmf_kernels.layout import Array, pad


def pattern_product(data: Matrix, factor: Array, *, by_column: bool) -> Array:
    """Multiply by the 0/1 pattern."""
    lines = data.lines(by_column=by_column)
    if data.copies is not None and not by_column:
        factor = pad(factor * data.copies[:, None], factor.dtype)
    product = mask_product(lines._replace(weights=lines.weights[:0]), data.sign, factor)
    return np.broadcast_to(
        product.astype(factor.dtype, copy=False), (data.shape[by_column], factor.shape[1])
    )


def scaled(factor: Array, counts: Array, exponent: float) -> Array:
    return pad(factor * (np.maximum(counts, 1) ** exponent)[:, None].astype(factor.dtype))


def gram_product(times: Callable[..., Array], counts: Array, vectors: Array, power: float) -> Array:
    """Return B D Bᵀ vectors. `times` multiplies by B, and D has a power of its columns' counts."""
    columns = scaled(times(vectors, by_column=True), counts, power)
    return times(columns, by_column=False)


def refined(sums: Array, counts: Array, through: Callable[[Array], Array], steps: int) -> Array:
    """Return the leading singular vectors, times each row's count^-¼, by subspace iteration.

    `through` is `gram_product`, and `sums` is what it last gave.
    """

    def product(vectors: Array) -> Array:
        return scaled(through(scaled(vectors, counts, -0.25)), counts, -0.25)

    found = subspace_iteration(product, orthonormal(scaled(sums, counts, -0.25)), steps - 1)
    return scaled(found, counts, -0.25)
