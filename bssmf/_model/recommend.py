"""The best rows that a column has not seen."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bssmf._common.arguments import check_choice, check_count
from bssmf._common.resources import check_room, computing
from bssmf._data.matrix import Seen
from bssmf._data.pattern import as_lines
from bssmf._model.positions import Axis
from bssmf_kernels.layout import Array
from bssmf_kernels.ranking import best_rows

if TYPE_CHECKING:
    from bssmf._model.factorization import Factorization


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


def best_unseen(
    model: "Factorization",
    H: Array,
    seen: Seen,
    skipped: Seen,
    n: int,
    by: str,
    n_threads: int | None,
) -> tuple[Array, Array]:
    """Return the best rows, and their scores, for each row of H. `skipped` includes `seen`."""
    check_choice("by", by, ("rating", "interest"))
    check_count("n", n)
    check_count("n_threads", n_threads or 1)
    W, count, probits = model.W, min(int(n), len(model.W)), None
    check_room(40 * count * len(H), f"Listing {count} rows for each column", "Lower n.")
    with computing(n_threads):
        if by == "interest":
            interest = model._interest
            W, probits = interest.choice.basis, interest.probits(H)
            H = interest.coordinates(seen, len(H))
        listed = as_lines(skipped, W.dtype)
        rows, scores = best_rows(W, H, listed, count, only_listed=skipped.inverted, probits=probits)
    limits = (model.a[rows], model.b[rows]) if by == "rating" else (0, None)
    return rows, np.where(rows < 0, np.nan, np.clip(scores, *limits))
