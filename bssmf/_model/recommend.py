"""The best rows that a column has not seen."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bssmf._common.arguments import check_count
from bssmf._common.resources import check_room, computing
from bssmf._data.matrix import Seen
from bssmf._data.pattern import as_lines
from bssmf._model.fitted import Fitted
from bssmf._model.interest import Interest
from bssmf._model.positions import Axis
from bssmf_kernels.layout import Array
from bssmf_kernels.ranking import best_rows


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
            j = int(self._columns.find(column))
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
    found = positions[positions >= 0]
    labels = found if rows.labels is None else rows.labels[found]
    return list(zip(labels.tolist(), scores.tolist(), strict=False))


def seen_by(seen: Seen, column: int, excluded: Array) -> Seen:
    """Return what one column has seen, with the excluded rows. Position -1 has seen nothing."""
    inverted = seen.inverted and column >= 0
    start, stop = seen.pointer[column : column + 2] if len(seen.pointer) and column >= 0 else (0, 0)
    combine = np.setdiff1d if inverted else np.union1d
    rows = combine(seen.indices[start:stop], excluded[excluded >= 0]).astype(np.int32)
    return Seen(np.array([0, len(rows)], np.int64), rows, inverted)


def best_unseen(
    model: Fitted,
    H: Array,
    seen: Seen,
    skipped: Seen,
    n: int,
    interest: Interest | None,
    n_threads: int | None,
) -> tuple[Array, Array]:
    """Return the best rows, and their scores, for each row of H. `skipped` includes `seen`.

    Without `interest`, the score is the prediction.
    """
    check_count("n", n)
    W, count, probits = model.W, min(int(n), len(model.W)), None
    check_room(40 * count * len(H), f"Listing {count} rows for each column", "Lower n.")
    with computing(n_threads):
        if interest is not None:
            W, probits = interest.picks.basis, interest.probits(H)
            H = interest.coordinates(seen, len(H))
        listed = as_lines(skipped, W.dtype)
        rows, scores = best_rows(W, H, listed, count, only_listed=skipped.inverted, probits=probits)
    limits = (model.a[rows], model.b[rows]) if interest is None else (0, None)
    return rows, np.where(rows < 0, np.nan, np.clip(scores, *limits))
