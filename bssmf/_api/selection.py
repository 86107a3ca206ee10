"""Choose the rank by the error on held-out entries."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bssmf._api.checks import by_row_label, check_rank
from bssmf._api.fit import bssmf
from bssmf._common.arguments import as_generator, check_choice, check_count
from bssmf._common.resources import check_room, computing
from bssmf._data.arrays import as_dense
from bssmf._data.complete import Dense
from bssmf._data.entries import Entries
from bssmf._data.forms import as_matrix
from bssmf._data.frames import unstored_in_frame
from bssmf._data.holdout import ZEROS_CANNOT_BE_HELD_OUT, hold_out, observed_entries
from bssmf._data.labels import take_labels
from bssmf._data.lines import to_csr

_PARTS = 10  # A fold is one of these.
# Below this share of the data's spread, an error tells where the solver stopped, not the rank.
_EXACT = 2e-3
# Under a prior spare components do no harm, so ranks can differ steadily by next to nothing.
_TIE = 2e-3


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """The result of `select_rank`.

    Attributes
    ----------
    ranks : ndarray, shape (k,)
        In increasing order.
    errors : ndarray, shape (folds, k)
        The RMSE on each fold's held-out entries, weighted if the mask has weights.
    mean, std : ndarray, shape (k,)
        Over the folds.
    best : int
        The smallest rank within one standard error (paired over folds) or 0.2% of the lowest mean.
    """

    ranks: np.ndarray
    errors: np.ndarray
    best: int

    @property
    def mean(self) -> np.ndarray:
        return self.errors.mean(axis=0)

    @property
    def std(self) -> np.ndarray:
        return self.errors.std(axis=0, ddof=1)

    def __repr__(self) -> str:
        lines = [
            f"{rank:4}  {mean:.4g} ± {std:.2g}{'  (best)' if rank == self.best else ''}"
            for rank, mean, std in zip(self.ranks, self.mean, self.std, strict=True)
        ]
        return "\n".join([f"rank  held-out RMSE over {len(self.errors)} folds", *lines])


class _Fold(NamedTuple):
    """What to fit, and then the entries that are held out."""

    X: Any
    mask: Any
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None

    def rms(self, errors: np.ndarray) -> float:
        return float(np.sqrt(np.average(np.square(errors, dtype=float), weights=self.weights)))


def select_rank(
    X: Any,
    ranks: Iterable[int],
    a: Any = None,
    b: Any = None,
    mask: Any = None,
    *,
    folds: int = 3,
    random_state: Any = None,
    **options: Any,
) -> RankSelection:
    """Fit each rank with a tenth of the entries held out, and measure the error on those.

    Parameters
    ----------
    X, a, b, mask
        As in `bssmf`. Sparse data stays sparse, so `unstored="zero"` needs a sparse mask.
    ranks : iterable of int
    folds : int
        How many disjoint tenths are held out in turn, from 2 to 10.
    random_state : int or numpy.random.Generator, optional
    **options
        Passed to `bssmf`, such as `prior="learned"`.

    Examples
    --------
    >>> X = np.outer(np.arange(20), np.linspace(0, 1, 30))
    >>> select_rank(X, [1, 2, 3], a=0, b=19, random_state=0).best
    2
    """
    candidates = _as_ranks(ranks)
    check_count("folds", folds, least=2)
    if folds > _PARTS:
        raise ValueError(f"folds is {folds}, but each holds out a tenth. Choose from 2 to 10.")
    if options.get("checkpoint") is not None:
        raise ValueError("A checkpoint holds one fit, and select_rank runs many. Leave it out.")
    unstored = options.pop("unstored", None)
    check_choice("unstored", unstored, (None, "missing", "zero"))
    rng, given = as_generator(random_state), take_labels(X, mask)
    unstored = unstored or given.unstored or "missing"
    if not (unstored == unstored_in_frame(X) == "zero"):  # Such a frame has to become dense.
        X = given.X
    a, b = by_row_label(a, "a", given.rows), by_row_label(b, "b", given.rows)
    with computing(options.get("n_threads")):
        matrix = as_matrix(X, given.mask, unstored)
    if not isinstance(matrix, Entries | Dense):
        raise ValueError(f"{ZEROS_CANNOT_BE_HELD_OUT} A sparse mask keeps X sparse, too.")
    check_rank(candidates[-1], matrix.shape)
    count = matrix.summary.n_observed
    if count < _PARTS:
        raise ValueError(f"X has {count} observed entries. Holding out a tenth needs at least 10.")
    check_room(12 * count, "Holding out entries", "Choose the rank on a sample of the columns.")

    parts = rng.permutation(np.resize(np.arange(_PARTS, dtype=np.int8), count))
    split = (_fold(X, matrix, parts == part) for part in range(folds))
    errors, exact = np.empty((folds, len(candidates))), 0.0
    for row, fold in zip(errors, split, strict=True):
        seed = int(rng.integers(2**31))
        for k, rank in enumerate(candidates):
            model = bssmf(fold.X, rank, a, b, fold.mask, random_state=seed, **options)
            row[k] = fold.rms(model.predict(fold.rows, fold.columns) - fold.values)
        exact = max(exact, _exact_error(fold))
    best = candidates[_first_as_good_as_the_lowest(np.maximum(errors, exact))]
    return RankSelection(np.array(candidates), errors, best)


def _as_ranks(ranks: Iterable[int]) -> list[int]:
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks is {ranks!r}. Pass the ranks to compare, such as [2, 5, 10].")
    listed = list(ranks)
    if not listed:
        raise ValueError("ranks is empty. Pass the ranks to compare, such as [2, 5, 10].")
    for rank in listed:
        check_count("Each of ranks", rank)
    return sorted(set(map(int, listed)))


def _fold(X: Any, matrix: Entries | Dense, held: np.ndarray) -> _Fold:
    weights = None
    if isinstance(matrix, Entries):
        lines, n = matrix.by_row, matrix.shape[1]
        X = to_csr(lines, lines.values, n)
        weights = to_csr(lines, lines.weights, n) if len(lines.weights) else None
    else:
        X = np.ma.array(as_dense(X, "X"), mask=matrix.missing())
    train, test = hold_out(X, lambda _: held)
    rows, columns, values = observed_entries(test)
    fold = _Fold(train, None, rows, columns, values.astype(matrix.dtype))
    if weights is None:
        return fold
    mask, tested = hold_out(weights, lambda _: held)
    return fold._replace(mask=mask, weights=tested.data)


def _exact_error(fold: _Fold) -> float:
    """Return the error that counts as none, given the spread within rows and the rounding."""
    means = np.bincount(fold.rows, fold.values)[fold.rows] / np.bincount(fold.rows)[fold.rows]
    rounding = 16 * float(np.finfo(fold.values.dtype).eps) * fold.rms(fold.values)
    return _EXACT * fold.rms(fold.values - means) + rounding


def _first_as_good_as_the_lowest(errors: np.ndarray) -> int:
    # A hard fold is hard for every rank, so differences vary much less than the errors do.
    gaps = errors - errors[:, [errors.mean(axis=0).argmin()]]
    slack = np.maximum(gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps)), _TIE * errors.mean(axis=0))
    return int(np.argmax(gaps.mean(axis=0) <= slack))
