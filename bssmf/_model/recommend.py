"""The best rows that a column has not seen."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bssmf._common.resources import check_room
from bssmf._data.matrix import Seen
from bssmf._model.positions import Axis
from bssmf_kernels.layout import Array, no_lines
from bssmf_kernels.ranking import Ranking, best_rows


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

    def _listed(self, position: int) -> list[tuple[Any, float]]:
        """Return the list of the column at this position."""
        found = self.positions[position][self.positions[position] >= 0]
        rows = found if self._rows.labels is None else self._rows.labels[found]
        return list(zip(rows.tolist(), self.scores[position].tolist(), strict=False))

    def __getitem__(self, column: Any) -> list[tuple[Any, float]]:
        try:
            return self._listed(int(self._columns.find(column)))
        except (IndexError, TypeError) as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[Any]:
        labels = self._columns.labels
        return iter(range(len(self)) if labels is None else labels.tolist())

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"<Recommendations: up to {self.positions.shape[1]} for each of {len(self)} columns>"


def seen_by(seen: Seen, column: int, excluded: Array) -> Seen:
    """Return what one column has seen, with the excluded rows. Position -1 has seen nothing."""
    inverted = seen.inverted and column >= 0
    start, stop = seen.pointer[column : column + 2] if len(seen.pointer) and column >= 0 else (0, 0)
    combine = np.setdiff1d if inverted else np.union1d
    rows = combine(seen.indices[start:stop], excluded[excluded >= 0]).astype(np.int32)
    return Seen(np.array([0, len(rows)], np.int64), rows, inverted)


def best_unseen(W: Array, H: Array, seen: Seen, count: int) -> Ranking:
    count = min(count, len(W))
    check_room(40 * count * len(H), f"Listing {count} rows for each column", "Lower n.")
    listed = no_lines(W.dtype)._replace(pointer=seen.pointer, indices=seen.indices)
    return best_rows(W, H, listed, count, only_listed=seen.inverted)
