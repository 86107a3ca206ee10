"""What a column is likely to pick next, from the pattern of what all columns have picked.

The pattern is regressed on itself through its leading singular vectors, with each row kept from
predicting itself. docs/method.md has the formulas.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bssmf._data.pattern import Pattern, as_lines, seen_from
from bssmf._data.pattern_vectors import pattern_product, refined, there_and_back
from bssmf_kernels.layout import Array, pad
from bssmf_kernels.ranking import best_rows

_VECTORS = 128
_STEPS = 3  # before the held-out columns join in, and again after
_REFERENCE = 40  # The penalties are multiples of this eigenvalue.
_PENALTIES = 0.3, 1.0, 3.0, 10.0, 100.0
_USUAL = 3.0  # where there is too little to choose by
_MOST_HELD_OUT, _FEWEST_HIDDEN, _LIST = 1500, 100, 20


class Picks(NamedTuple):
    """A column with the pattern b gives the rows the scores `basis @ vectors.T @ b`."""

    basis: Array
    vectors: Array  # padded
    average: Array  # the coordinates of a column that has picked nothing yet

    def coordinates(self, pattern: Pattern) -> Array:
        found = np.array(pattern_product(pattern, self.vectors, by_column=True))
        found[pattern.counts(by_column=True) == 0] = self.average
        return found


class _Spectrum(NamedTuple):
    vectors: Array  # the singular vectors, times each row's count^-¼
    values: Array  # their eigenvalues, the largest first
    sums: Array  # from which the iteration can go on


def _spectrum(pattern: Pattern, counts: Array, weights: Array, sums: Array) -> _Spectrum:
    through = partial(there_and_back, pattern, column_weights=weights)
    vectors = refined(sums, counts, through, _STEPS)
    sums = through(vectors)
    values, rotation = np.linalg.eigh((vectors.T @ sums).astype(np.float64))
    rotation = rotation[:, ::-1].astype(np.float32)
    return _Spectrum(pad(vectors @ rotation), np.maximum(values[::-1], 0), sums)


def _basis(spectrum: _Spectrum, counts: Array, penalty: float) -> Array:
    vectors, values, _ = spectrum
    real = values[values > 1e-5 * values[0]]
    kept = (values / (values + penalty * real[:_REFERENCE][-1])).astype(np.float32)
    basis = vectors * kept * np.sqrt(counts, dtype=np.float32)[:, None]
    leverage = np.einsum("ik,ik->i", basis, vectors)
    return np.asarray(basis / np.maximum(1 - leverage, 0.01)[:, None])


def _best_penalty(spectrum: _Spectrum, counts: Array, held: Pattern, hidden: Array) -> float:
    """Return the penalty under which the hidden entries of the held-out columns rank highest."""
    entries = held.of_columns(slice(None))
    shown, wanted = entries.copy(), entries.copy()
    shown.data, wanted.data = ~hidden, hidden.copy()
    shown.eliminate_zeros()
    seen = seen_from(shown)
    H = pattern_product(Pattern(seen, held.shape), spectrum.vectors, by_column=True)
    columns, shares = np.arange(len(H)).repeat(_LIST), 1 / np.maximum(wanted.sum(axis=1), 1)

    def gain(penalty: float) -> float:
        W, listed = _basis(spectrum, counts, penalty), as_lines(seen, np.float32)
        rows = best_rows(W, H, listed, _LIST, only_listed=False).rows
        hits = wanted[columns, rows.ravel().clip(0)].reshape(rows.shape) & (rows >= 0)
        return float(shares @ hits @ (1 / np.log2(2 + np.arange(_LIST))))

    return max(_PENALTIES, key=gain)


def learn_picks(pattern: Pattern) -> Picks:
    """The draws are seeded, so one pattern always gives the same lists."""
    (m, n), rng = pattern.shape, np.random.default_rng(0)
    counts, sizes = pattern.counts(by_column=False), pattern.counts(by_column=True)
    weights, several = 1 / np.maximum(sizes, 1), np.flatnonzero(sizes > 1)
    chosen = np.sort(rng.permutation(several)[: min(len(several) // 4, _MOST_HELD_OUT)])
    held = Pattern(seen_from(pattern.of_columns(chosen)), (m, len(chosen)))
    hidden = rng.random(len(held.seen.indices)) < 0.15
    sums = pad(rng.standard_normal((m, min(_VECTORS, m)), np.float32) * (counts > 0)[:, None])
    penalty = _USUAL
    if hidden.sum() >= _FEWEST_HIDDEN:
        others = weights * ~np.isin(np.arange(n), chosen)
        trial = _spectrum(pattern, counts, others, sums)
        penalty, sums = _best_penalty(trial, counts, held, hidden), trial.sums
    spectrum = _spectrum(pattern, counts, weights, sums)
    average = (counts @ spectrum.vectors / n).astype(np.float32)
    return Picks(_basis(spectrum, counts, penalty), spectrum.vectors, average)
