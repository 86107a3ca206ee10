"""Choose the rank by the error on held-out entries."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bssmf._api.checks import check_rank
from bssmf._api.folds import Folds
from bssmf._common.arguments import as_generator, check_count

_MOST_RANKS = 10**5
_PARTS = 10  # A fold is one of these.


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """The result of `select_rank`.

    Attributes
    ----------
    ranks : ndarray, shape (k,)
        In increasing order.
    errors : ndarray, shape (folds, k)
        The RMSE on each fold's held-out entries, weighted if the mask has weights. Under
        another loss than the squared one, it is their mean deviance.
    measure : {"RMSE", "deviance"}
    mean, std : ndarray, shape (k,)
        Over the folds.
    best : int
        The smallest rank within one standard error (paired over folds) of the lowest mean.
        An RMSE within 0.2% of it is as good.
    """

    ranks: np.ndarray
    errors: np.ndarray
    best: int
    measure: str = "RMSE"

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
        return "\n".join([f"rank  held-out {self.measure} over {len(self.errors)} folds", *lines])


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
        Under the Poisson loss it does not: a tenth of each count is held out, at random.
    ranks : iterable of int
    folds : int
        How many disjoint tenths are held out in turn, from 2 to 10.
    random_state : int or numpy.random.Generator, optional
    **options
        Passed to `bssmf`, such as `prior="learned"`.

    Returns
    -------
    RankSelection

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
    rng, data = as_generator(random_state), Folds(X, a, b, mask, options)
    known = data.options["known_W"]
    check_rank(candidates[-1], data.shape, known=0 if known is None else known.shape[1])
    errors, exact = np.empty((folds, len(candidates))), 0.0
    for row, fold in zip(errors, data.split(_PARTS, rng), strict=False):
        seed = int(rng.integers(2**31))
        row[:] = [data.error(fold, rank, seed) for rank in candidates]
        exact = max(exact, data.negligible_error(fold))
    best = candidates[_first_as_good_as_the_lowest(np.maximum(errors, exact), data.loss.tie)]
    return RankSelection(np.array(candidates), errors, best, data.loss.error_name)


def _as_ranks(ranks: Iterable[int]) -> list[int]:
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks is {ranks!r}. Pass the ranks to compare, such as [2, 5, 10].")
    if isinstance(ranks, range) and len(ranks) > _MOST_RANKS:
        raise ValueError(f"ranks is {ranks}. Pass a few to compare, such as [2, 5, 10].")
    listed = list(ranks)
    if not listed:
        raise ValueError("ranks is empty. Pass the ranks to compare, such as [2, 5, 10].")
    for rank in listed:
        check_count("Each of ranks", rank)
    return sorted(set(map(int, listed)))


def _first_as_good_as_the_lowest(errors: np.ndarray, tie: float) -> int:
    # A hard fold is hard for every rank, so differences vary much less than the errors do.
    gaps = errors - errors[:, [errors.mean(axis=0).argmin()]]
    slack = np.maximum(gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps)), tie * errors.mean(axis=0))
    return int(np.argmax(gaps.mean(axis=0) <= slack))
