"""Hold out observed entries, to measure a fit on what it has not seen."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.arguments import as_generator, check_count
from bssmf._data.counts import divided_counts
from bssmf._data.foreign_frames import of_the_same_kind
from bssmf._data.holdout import (
    ZEROS_CANNOT_BE_HELD_OUT,
    Draw,
    by_whole_answers,
    hold_out,
    take_columns,
)
from bssmf._data.labels import Labelled, with_labels
from bssmf._data.packed import PackedGenotypes


def split_entries(
    X: Any, test_fraction: float = 0.1, random_state: int | np.random.Generator | None = None
) -> tuple[Any, Any]:
    """Split the observed entries of X at random into a training and a test set.

    Parameters
    ----------
    X : array, masked array, DataFrame, SciPy sparse matrix or Labelled
        NaN, masked and unstored entries are missing.
    test_fraction : float
        The share of the observed entries to hold out. Each side gets at least one.
    random_state : int, Generator or None
        The same seed gives the same split for the same data in any form, but for packed genotypes:
        they stay packed, and each call is held out with this probability.

    Returns
    -------
    train, test
        Each has the kind, shape and labels of X, with the other's entries missing.

    Examples
    --------
    >>> train, test = split_entries(np.ones((4, 5)), 0.1, random_state=0)
    >>> int(np.isnan(train).sum()), int(np.isnan(test).sum())
    (2, 18)
    """
    _check_fraction(test_fraction)
    given, X, rng = X, with_labels(X), as_generator(random_state)
    if len(np.shape(X)) != 2:
        raise ValueError(f"X has shape {np.shape(X)}. Pass a 2-D matrix, features × samples.")
    if isinstance(X, Labelled) and isinstance(X.matrix, PackedGenotypes):
        train, test = split_entries(X.matrix, test_fraction, rng)
        return replace(X, matrix=train), replace(X, matrix=test)
    if isinstance(X, PackedGenotypes):
        train, test = X.split_calls(int(rng.integers(2**62)), 0, test_fraction)
        return train, test
    train, test = _split(X, lambda columns: _draw(len(columns), test_fraction, rng))
    return of_the_same_kind(given, train), of_the_same_kind(given, test)


def split_columns(
    X: Any,
    n_columns: int,
    test_fraction: float = 0.2,
    random_state: int | np.random.Generator | None = None,
) -> tuple[Any, Any, Any]:
    """Set columns aside as new samples, and hide some of their entries: the paper's protocol.

    Parameters
    ----------
    X : array, masked array, DataFrame, SciPy sparse matrix or Labelled
    n_columns : int
        How many columns to set aside, at random.
    test_fraction : float
        The share of each such column's entries to hide, rounded. At least one stays known.
    random_state : int, Generator or None

    Returns
    -------
    train, known, hidden
        The other columns, to fit; the new ones, to `transform`; and their hidden entries.
        Each has the kind of X, and keeps the order and labels of its columns.

    Examples
    --------
    >>> [part.shape for part in split_columns(np.ones((10, 5)), 2, random_state=0)]
    [(10, 3), (10, 2), (10, 2)]
    """
    _check_fraction(test_fraction)
    check_count("n_columns", n_columns)
    given, X, rng = X, with_labels(X), as_generator(random_state)
    shape = np.shape(X)
    if len(shape) != 2:
        raise ValueError(f"X has shape {shape}. Pass a 2-D matrix, features × samples.")
    if n_columns >= shape[1]:
        raise ValueError(f"n_columns is {n_columns}, but X has {shape[1]}. Leave some to fit.")
    order = rng.permutation(shape[1])
    train, new = (take_columns(X, np.sort(part)) for part in (order[n_columns:], order[:n_columns]))
    known, hidden = _split(new, lambda columns: _draw_in_each(columns, test_fraction, rng))
    train, known, hidden = (of_the_same_kind(given, part) for part in (train, known, hidden))
    return train, known, hidden


def split_counts(data: Labelled, test_fraction: float, seed: int) -> tuple[Labelled, Labelled]:
    """Give each count's units to the test set with this probability."""
    rng = as_generator(seed)
    train, test = next(divided_counts(data.matrix, data.unstored or "zero", test_fraction, rng))
    return replace(data, matrix=train), replace(data, matrix=test)


def split_chunks(data: Labelled, test_fraction: float, seed: int) -> tuple[Labelled, Labelled]:
    """Split a Dask array of sparse chunks of columns where it is. Only the test set comes here."""
    import dask

    X: Any = data.matrix
    if data.unstored == "zero":
        raise ValueError(ZEROS_CANNOT_BE_HELD_OUT)

    def side(chunk: Any, which: int, block_id: Any = None) -> Any:
        rng = np.random.default_rng([seed, *block_id])
        return hold_out(chunk, lambda columns: rng.random(len(columns)) < test_fraction)[which]

    train, test = (X.map_blocks(side, which, meta=np.empty((0, 0))) for which in (0, 1))
    held = sparse.hstack(dask.compute(*test.to_delayed().ravel()), format="csr")
    if not held.nnz:
        raise ValueError("No entry was held out. Hold out a larger share.")
    return replace(data, matrix=train), replace(data, matrix=held)


def _split(X: Any, draw: Draw) -> tuple[Any, Any]:
    if isinstance(X, Labelled) and X.simplices is not None:
        held = by_whole_answers(draw, X.matrix, X.simplices)
        return hold_out(X, lambda _: held)
    train, test = hold_out(X, draw)
    return (train.copy(), test.copy()) if np.ma.isMaskedArray(X) else (train, test)


def _check_fraction(test_fraction: float) -> None:
    if not isinstance(test_fraction, Real) or not 0 < test_fraction < 1:
        raise ValueError(
            f"test_fraction is {test_fraction!r}. Pass a share between 0 and 1, such as 0.1."
        )


def _draw(count: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Mark which of `count` entries are held out."""
    if count < 2:
        raise ValueError(f"X has {count} observed entries. A split needs at least 2.")
    held = np.zeros(count, dtype=bool)
    held[: min(max(round(fraction * count), 1), count - 1)] = True
    rng.shuffle(held)
    return held


def _draw_in_each(columns: np.ndarray, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Mark the same share of each column's entries."""
    counts = np.bincount(columns)
    quotas = np.minimum(np.rint(fraction * counts), counts - 1)
    turns = np.argsort(np.lexsort((rng.random(len(columns)), columns)))
    return turns - (counts.cumsum() - counts)[columns] < quotas[columns]
