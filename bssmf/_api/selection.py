"""Choose the rank by the error on held-out entries."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bssmf._api.folds import Folds
from bssmf._common.arguments import as_generator, check_count
from bssmf._common.warning import warn

_MOST_RANKS = 10**5
STILL_FALLING = "The error still falls at the largest rank tried, so larger ones predict better."
_MOST_RECUR = 0.5
_MOST_EXCESS = 1.5
_MOST_HIDDEN = 10**7  # entries, up to which overdispersed counts are tried again as an array
_FINEST = 0.15  # of a rank: the least difference that is worth trying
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
    chosen : int
        The rank to fit. It is `best`, unless the error still falls there, or under half of its
        components recur. Then it is the largest rank up to `best` whose components all recur.
        Under the learned prior it is always `best`.
    still_falling : bool
        Whether `best` is only the largest rank that was tried.
    recurring : ndarray, shape (k,)
        How many components of each rank two random halves of the samples both have: the shares
        that the two fits give to the first half have a correlation of at least 0.9.
    caution : str
        Says if counts are too dispersed for the Poisson loss to choose a rank. Otherwise empty.
    """

    ranks: np.ndarray
    errors: np.ndarray
    best: int
    measure: str = "RMSE"
    recurring: np.ndarray | None = None
    caution: str = ""
    _predicts: bool = False  # Under the learned prior, spare components do no harm.

    @property
    def chosen(self) -> int:
        if self._predicts or self.recurring is None:
            return self.best
        count = self.recurring[self.ranks == self.best][0]
        if not self.still_falling and count >= _MOST_RECUR * self.best:
            return self.best
        whole = (self.recurring == self.ranks) & (self.ranks <= self.best)
        return int(self.ranks[whole].max(initial=self.ranks[0]))

    @property
    def still_falling(self) -> bool:
        return len(self.ranks) > 1 and bool(self.best == self.ranks[-1])

    @property
    def mean(self) -> np.ndarray:
        return self.errors.mean(axis=0)

    @property
    def std(self) -> np.ndarray:
        return self.errors.std(axis=0, ddof=1)

    def __repr__(self) -> str:
        lines = [f"rank  recur  held-out {self.measure} over {len(self.errors)} folds"]
        counts = ["?"] * len(self.ranks) if self.recurring is None else self.recurring
        for rank, count, mean, std in zip(self.ranks, counts, self.mean, self.std, strict=True):
            mark = "  (best)" if rank == self.best and not self.still_falling else ""
            mark += "  (chosen)" * int(rank == self.chosen)
            lines.append(f"{rank:4}  {count:>5}  {mean:.4g} ± {std:.2g}{mark}")
        return "\n".join(filter(None, [*lines, STILL_FALLING * self.still_falling, self.caution]))


def select_rank(
    X: Any,
    ranks: Iterable[int],
    a: Any = None,
    b: Any = None,
    mask: Any = None,
    *,
    folds: int = 3,
    refine: bool = False,
    random_state: Any = None,
    **options: Any,
) -> RankSelection:
    """Fit each rank with a tenth of the entries held out, and measure the error on those.

    Also fit each rank to two halves of the samples, and count the components that recur.

    Parameters
    ----------
    X, a, b, mask
        As in `bssmf`. Sparse data stays sparse, so `unstored="zero"` needs a sparse mask.
        Under the Poisson loss it does not: a tenth of each count is held out, at random.
        Under the negative binomial loss, X is made dense.
    ranks : iterable of int
    folds : int
        How many disjoint tenths are held out in turn, from 2 to 10.
    refine : bool
        Also try the ranks between the chosen one and its neighbours.
    random_state : int or numpy.random.Generator, optional
    **options
        Passed to `bssmf`. The loss and the prior are chosen once, from all the data.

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
    seed = int(as_generator(random_state).integers(2**63))
    data = Folds(X, a, b, mask, candidates, options)
    found = _try(data, candidates, folds, seed)
    if (excess := data.excess_noise.get(found.best, 0)) > _MOST_EXCESS:
        caution = (
            f"The counts are overdispersed: at r = {found.best} they vary {excess:.1f} times as "
            "much as the Poisson loss allows. Dividing them then favours too high a rank"
        )
        if math.prod(data.shape) <= _MOST_HIDDEN and options.get("batch") is None:
            caution += ", so the ranks were judged under loss='negative_binomial'."
            data = Folds(X, a, b, mask, [found.best], options | {"loss": "negative_binomial"})
            found = _try(data, candidates, folds, seed)
        else:
            warn(caution := f"{caution}. Go by `chosen`, or use loss='negative_binomial'.")
        found = replace(found, caution=caution)
    while refine and (nearby := _untried_beside(found)):
        found = _try(data, nearby, folds, seed, found)
    return found


def _try(
    data: Folds, ranks: list[int], folds: int, seed: int, earlier: RankSelection | None = None
) -> RankSelection:
    """The same seed hides the same entries, so these ranks can join the `earlier` ones."""
    rng, errors, exact = np.random.default_rng(seed), np.empty((folds, len(ranks))), 0.0
    for row, fold in zip(errors, data.split(_PARTS, rng), strict=False):
        row[:] = data.errors(fold, ranks, int(rng.integers(2**31)))
        exact = max(exact, data.negligible_error(fold))
    tried, recurring = np.array(ranks), np.array(data.recurring(ranks, rng))
    if earlier is not None:
        order = np.argsort(np.r_[earlier.ranks, tried])
        parts = (earlier.ranks, tried), (earlier.errors, errors), (earlier.recurring, recurring)
        tried, errors, recurring = (np.hstack(pair)[..., order] for pair in parts)  # type: ignore[arg-type]
    best = int(tried[_first_as_good_as_the_lowest(np.maximum(errors, exact), data.loss.tie)])
    predicts = bool(data.options.get("prior")) and data.loss.quadratic
    caution = earlier.caution if earlier else ""
    return RankSelection(tried, errors, best, data.loss.error_name, recurring, caution, predicts)


def _untried_beside(found: RankSelection) -> list[int]:
    """Return the ranks halfway from the best and the chosen one to their neighbours, if far."""
    nearby = set()
    for rank in found.best, found.chosen:
        place = int(found.ranks.searchsorted(rank))
        beside = found.ranks[max(place - 1, 0) : place + 2].tolist()
        nearby |= {(one + rank) // 2 for one in beside if abs(one - rank) > max(1, _FINEST * rank)}
    return sorted(nearby)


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
