"""Counts: keeping them sparse, and dividing each at random into a training and a test part."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.resources import check_room
from bssmf._data.annotated import in_memory
from bssmf._data.base import is_mapped
from bssmf._data.csr import MOST_NONZERO, to_csr, where
from bssmf._data.forms import as_csr, as_dense


def sparse_if_mostly_zero(X: Any) -> Any:
    plain = type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind in "iuf" and X.itemsize != 2
    if (
        plain
        and X.dtype.isnative
        and not is_mapped(X)
        and np.count_nonzero(X) < MOST_NONZERO * X.size
    ):
        along = X.T if X.flags.f_contiguous else X
        listed = to_csr(where(marked := along != 0, X.dtype), along[marked], along.shape[1])
        return listed if along is X else listed.T
    return X


def with_its_zeros(X: Any) -> Any:
    """Return sparse counts as an array, so that zeros can be held out too."""
    if not sparse.issparse(X := in_memory(X)):
        return X
    check_room(30 * X.shape[0] * X.shape[1], "Hiding whole counts", "Use a sample of the columns.")
    return X.toarray()


def divided_counts(
    X: Any, unstored: str, share: float, rng: np.random.Generator
) -> Iterator[tuple[Any, Any]]:
    """Yield X without, and X with only, a random `share` of each count. No test parts overlap.

    The parts of a Poisson count are independent Poisson counts. A fraction is one small unit.
    """
    X = in_memory(X)
    if sparse.issparse(X):
        X = as_csr(X, "X", sum_duplicates=unstored == "zero")
        values = X.data
    else:
        values = as_dense(X, "X")
        values = np.where(X.mask, np.nan, values) if np.ma.is_masked(X) else values
    kind = np.float32 if values.dtype == np.float32 else np.float64
    counted = np.where((values > 0) & (values < 2.0**62), values, 0)
    left, turns = counted.astype(np.int64), rng.random(values.shape, np.float32) // share
    fractions = counted - left

    def like(part: np.ndarray) -> Any:
        if not sparse.issparse(X):
            return part.astype(kind)
        matrix = sparse.csr_array((part.astype(kind), X.indices.copy(), X.indptr.copy()), X.shape)
        if unstored == "zero":
            matrix.eliminate_zeros()
        return matrix

    for turn in range(int(1 / share + 1e-9)):
        drawn = rng.binomial(left, min(share / (1 - turn * share), 1))
        left -= drawn
        test = np.where(np.isnan(values), np.nan, drawn + fractions * (turns == turn))
        yield like(values - test), like(test)
