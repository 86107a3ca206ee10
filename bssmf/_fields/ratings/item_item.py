"""What a column is likely to pick next, from the pattern of what all columns have picked.

The pattern is regressed on itself through its leading singular vectors, with each row kept from
predicting itself. docs/method.md has the formulas.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bssmf._data.pattern import Pattern
from bssmf._data.pattern_vectors import refined
from bssmf_kernels.layout import Array, pad, zeros
from bssmf_kernels.ranking import best_rows

_VECTORS, _MANY_ROWS = 256, 50_000  # Beyond these there are half as many vectors.
_STEPS = 3  # before the hidden entries join in, and again after
# Powers of their counts, chosen on MovieLens. Busy columns would otherwise decide the vectors, and
# the penalty shrinks a rare row's score more than a popular one's.
_OF_A_COLUMN, _OF_A_ROW = -0.5, -0.15
_REFERENCE = 40  # The penalties are multiples of this eigenvalue.
_USUAL_PENALTY, _OTHER_PENALTIES = 1.2, ((0.6, 0.3), (2.4, 5.0, 12.0, 100.0))
_UNTESTED_PENALTY = 12.0  # Data too small to choose by needs a high one.
_USUAL_LOWEST, _OTHER_LOWEST = 0.3, ((0.1,), (0.6, 1.0))
_FEW_LIKES = 0.25  # Below this share of likes, all the rest together may not outweigh them.
_CLEARLY = 1.015  # The gains are noisy, so a usual value gives way only to one that is this good.
_MOST_TESTED, _HIDDEN, _FEWEST_HIDDEN, _LIST = 1500, 0.1, 100, 20


class ItemItemModel(NamedTuple):
    """A column with the pattern b scores the rows by `scales * (vectors @ vectors.T @ b)`.

    The vectors are held in a byte a number, since the time of a list goes into reading them.
    """

    codes: Array  # int8, padded
    steps: Array  # what a code of 1 stands for, in each row
    scales: Array
    strengths: Array  # of each vector: what the pattern, there and back, multiplies it by
    average: Array  # the coordinates of a column that has picked no row with a vector
    lowest: float  # the weight of a rating in the lowest quarter
    n_entries: int  # that it was learned from

    def vectors(self, more: int = 0) -> Array:
        """Return them as floats, followed by `more` rows of zeros."""
        m, width = self.codes.shape
        vectors = zeros((m + more, width), np.float32)
        np.multiply(self.codes, self.steps[:, None], out=vectors[:m])
        return vectors

    def factors(self, pattern: Pattern) -> tuple[Array, Array]:
        """Return W and H, whose product has the scores of these columns."""
        vectors = self.vectors()
        H = np.array(pattern.weighing(self.lowest).times(vectors, by_column=True))
        H[~H.any(axis=1)] = self.average
        vectors *= self.scales[:, None]
        return vectors, H

    def with_new_rows(self, pattern: Pattern) -> "ItemItemModel":
        """Give further rows the vectors that their columns, which `pattern` has, suggest."""
        count = pattern.shape[0] - len(self.codes)
        if not count:
            return self
        pattern = pattern.weighing(self.lowest)
        fresh = np.flatnonzero(pattern.indices >= len(self.codes))
        own = pattern.of_columns(np.unique(pattern.pointer.searchsorted(fresh, "right") - 1))
        sums = own.gram_product(self.vectors(count), _OF_A_COLUMN)[-count:]
        sums /= np.where(self.strengths > 0, self.strengths, np.inf)
        new = _encoded(sums, own.counts(by_column=False)[-count:])
        codes, steps, scales = map(np.concatenate, zip(self[:3], new, strict=True))
        return self._replace(codes=pad(codes), steps=steps, scales=scales)


def _encoded(vectors: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Return the codes, the steps and the scales of rows with so many entries."""
    steps = np.abs(vectors).max(axis=1) / 127
    codes = np.rint(vectors / np.where(steps > 0, steps, 1)[:, None])
    return pad(codes.clip(-127, 127, out=codes), np.int8), steps, _scales(vectors, counts)


class _Spectrum(NamedTuple):
    vectors: Array
    values: Array  # their eigenvalues, the largest first
    sums: Array  # from which the iteration can go on

    def shrunk(self, penalty: float) -> Array:
        real = self.values[self.values > 1e-5 * self.values[0]]
        kept = self.values / (self.values + penalty * real[:_REFERENCE][-1])
        return pad(self.vectors * np.sqrt(kept, dtype=np.float32))


def _spectrum(parts: list[Pattern], sums: Array) -> _Spectrum:
    """The parts are of different columns."""

    def through(vectors: Array) -> Array:
        products = (one.gram_product(vectors, _OF_A_COLUMN) for one in parts if one.shape[1])
        return reduce(np.add, products)

    vectors = refined(sums, np.ones(len(sums)), through, _STEPS)
    sums = through(vectors)
    values, rotation = np.linalg.eigh((vectors.T @ sums).astype(np.float64))
    rotation = rotation[:, ::-1].astype(np.float32)
    return _Spectrum(vectors @ rotation, np.maximum(values[::-1], 0), sums)


def _scales(vectors: Array, counts: Array) -> Array:
    own_share = np.minimum(np.einsum("ik,ik->i", vectors, vectors), 0.99)
    return np.asarray(np.maximum(counts, 1) ** _OF_A_ROW / (1 - own_share), np.float32)


def _best_settings(
    spectrum: _Spectrum, counts: Array, tested: Pattern, hidden: Array
) -> tuple[float, float]:
    """Return the penalty and the weight under which hidden entries of the upper half rank best."""
    shown, grades = tested.only(~hidden), tested.grades
    wanted = tested.only(hidden if grades is None else hidden & (grades >= 2)).by_column()
    columns = np.arange(tested.shape[1]).repeat(_LIST)
    shares = 1 / np.maximum(wanted.sum(axis=1), 1)

    @cache
    def gain(penalty: float, lowest: float) -> float:
        vectors = spectrum.shrunk(penalty)
        H = shown.weighing(lowest).times(vectors, by_column=True)
        W, listed = vectors * _scales(vectors, counts)[:, None], shown.lines()
        rows = best_rows(W, H, listed, _LIST, only_listed=False).rows
        hits = wanted[columns, rows.ravel().clip(0)].reshape(rows.shape) & (rows >= 0)
        return float(shares @ hits @ (1 / np.log2(2 + np.arange(_LIST))))

    penalty = _climb(lambda one: gain(one, _USUAL_LOWEST), _USUAL_PENALTY, _OTHER_PENALTIES)
    if grades is None:
        return penalty, 1.0
    return penalty, _climb(partial(gain, penalty), _USUAL_LOWEST, _OTHER_LOWEST)


def _climb(
    gain: Callable[[float], float], usual: float, ways: tuple[tuple[float, ...], ...]
) -> float:
    """Go each way from the usual value for as long as the gain rises."""
    best = usual
    for way in ways:
        for before, value in pairwise((usual, *way)):
            if gain(value) <= gain(before):
                break
            best = max(best, value, key=gain)
    return best if gain(best) > _CLEARLY * gain(usual) else usual


def learn_item_item(pattern: Pattern) -> ItemItemModel:
    """The draws are seeded, so one pattern always gives the same lists."""
    (m, n), rng = pattern.shape, np.random.default_rng(0)
    counts, sizes = pattern.counts(by_column=False), pattern.counts(by_column=True)
    chosen = np.sort(rng.permutation(np.flatnonzero(sizes > 1))[:_MOST_TESTED])
    tested, width = pattern.of_columns(chosen).listed(), _VECTORS // (1 + (m > _MANY_ROWS))
    hidden = rng.random(len(tested.indices)) < _HIDDEN
    sums = pad(rng.standard_normal((m, min(width, m)), np.float32) * (counts > 0)[:, None])
    penalty, lowest = _UNTESTED_PENALTY, _USUAL_LOWEST
    if hidden.sum() >= _FEWEST_HIDDEN:
        parts = pattern.of_columns(np.setdiff1d(np.arange(n), chosen)), tested.only(~hidden)
        trial = _spectrum([part.weighing(lowest) for part in parts], sums)
        shown = counts - np.bincount(tested.indices[hidden], minlength=m)
        (penalty, lowest), sums = _best_settings(trial, shown, tested, hidden), trial.sums
    liked = 1.0 if (grades := pattern.grades) is None else float(np.mean(grades >= 2))
    lowest = 1.0 if grades is None else min(lowest, liked) if 0 < liked < _FEW_LIKES else lowest
    spectrum = _spectrum([pattern.weighing(lowest)], sums)
    vectors = spectrum.shrunk(penalty)
    average, strengths = (one.astype(np.float32) for one in (counts @ vectors / n, spectrum.values))
    return ItemItemModel(*_encoded(vectors, counts), strengths, average, lowest, int(counts.sum()))
