"""The best rows that a column has not seen."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bssmf._common.resources import check_room, computing
from bssmf._data.pattern import Pattern
from bssmf._fields.ratings.lists import Lists, orders_nothing
from bssmf._fitted.fitted import Fitted
from bssmf._fitted.positions import Axis
from bssmf_kernels.layout import Array
from bssmf_kernels.ranking import best_rows

_FEW = 16  # columns


class Recommendations(Mapping[Any, list[tuple[Any, float]]]):
    """Each column's list of (row, score), best first, keyed by its label or else its position.

    Attributes
    ----------
    positions, scores : ndarray, shape (n_columns, n)
        All the lists at once, by position. A list that ran out of rows ends in -1 and NaN.
    """

    def __init__(self, positions: Array, scores: Array, rows: Axis, columns: Axis) -> None:
        self.positions, self.scores = positions, scores
        self._rows, self._columns = rows, columns

    def __getitem__(self, column: Any) -> list[tuple[Any, float]]:
        try:
            j = self._columns.find_one(column)
        except (IndexError, TypeError) as error:
            raise KeyError(str(error)) from None
        return as_list(self.positions[j], self.scores[j], self._rows)

    def __iter__(self) -> Iterator[Any]:
        labels = self._columns.labels
        return iter(range(len(self)) if labels is None else labels.tolist())

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"<Recommendations: up to {self.positions.shape[1]} for each of {len(self)} columns>"


def as_list(positions: Array, scores: Array, rows: Axis) -> list[tuple[Any, float]]:
    found = positions[positions >= 0] if len(positions) and positions[-1] < 0 else positions
    labels = found if rows.labels is None else rows.labels[found]
    return list(zip(labels.tolist(), scores.tolist(), strict=False))


def positions_in(rows: Axis, given: Any, allow_unknown: bool) -> Array:
    """Return the distinct positions of one row or of several, without the unknown ones."""
    several = isinstance(given, Iterable) and not isinstance(given, str | tuple)
    listed = given if hasattr(given, "dtype") or not several else list(given)
    found = np.unique(rows.find(listed, allow_unknown=allow_unknown))
    return np.asarray(found[found >= 0], np.int64)


def all_lists(
    model: Fitted, lists: Lists, H: Array, seen: Pattern, by: str, n: int, n_threads: int | None
) -> tuple[Array, Array]:
    """Return the best rows, and their scores, for each row of H."""
    W, count, probits = model.W, min(int(n), len(model.W)), None
    check_room(40 * count * len(H), f"Listing {count} rows for each column", "Lower n.")
    if by == "interest":
        lists.item_model(n_threads)
    singly = np.ones(len(H), bool)
    if len(H) <= _FEW:  # Tiles of WH would need all of W laid out anew.
        rows, scores = np.empty((len(H), count), np.int64), np.empty((len(H), count), W.dtype)
    else:
        with computing(n_threads):
            U, V = W, H
            if by == "interest":
                probits = lists.probits(H)
                U, V = lists.item_model().factors(seen)
            listed, inverted = seen.lines(U.dtype), seen.inverted
            rows, scores = best_rows(U, V, listed, count, only_listed=inverted, probits=probits)
        singly = orders_nothing(scores[:, 0], by) & (rows[:, 0] >= 0)
        limits = (0, None) if by == "interest" else (model.a[rows], model.b[rows])
        scores = np.where(rows < 0, np.nan, np.clip(scores, *limits))
    for j in np.flatnonzero(singly).tolist():
        found, values = lists.for_column(H[j], seen.of_column(j), by, count)
        rows[j], scores[j] = -1, np.nan
        rows[j, : len(found)], scores[j, : len(found)] = found, values
    return rows, scores
